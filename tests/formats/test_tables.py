import gzip
import io
import os
import random
import zipfile
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from formats.data_files import random_table, read, workbook

import stairverify as sv
from stairverify.formats.data.datasets import read_numbers

ROWS = [[0.5, 1.5, 2], [3, 4.25, 5]]
SHEET = [["part", "a", "b", "c", "label"], ["Fan", 0.5, 1.5, 2, 1], ["#2", 3, 4.25, 5, 0]]


@pytest.fixture
def table(tmp_path):
    def table(content, flags="", name="t.csv", member="", **model):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(f"{path}{member}", *flags.split(), **model)

    return table


def noted(data, text):
    return any(text in note for note in data.notes)


def test_random_dialects_give_what_was_written(table):
    for seed in range(400):
        content, inputs, labels, names = random_table(random.Random(seed))
        data = table(content, shape=(len(inputs[0]),))
        found = None if data.labels is None else data.labels.tolist()
        assert (data.inputs.tolist(), found, list(data.identifiers)) == (inputs, labels, names), (
            seed
        )


@pytest.mark.parametrize("name", ["Tank #4", '"Tank #4"', "#4", "% full", "// old", "Tank; old"])
@pytest.mark.parametrize("form", ["{},0.5,1.5,2\nB,3,4.25,5", "B,0.5,1.5,2\n{},3,4.25,5"])
def test_a_rows_name_never_makes_it_a_comment(name, form, table):
    data = table("name,a,b,c\n" + form.format(name))
    assert (data.inputs.tolist(), sorted(data.identifiers)) == (
        ROWS,
        sorted([name.strip('"'), "B"]),
    )


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("0.5,1.5,2\n#9,9,9\n3,4.25,5", "line 2 is skipped as a comment"),
        ("n,a,b,c\n#1,0.5,1.5,2\n#2,3,4.25,5", "lines 2-3 are read as data"),
        ('n,a,b,c\nA,0.5,1.5,2\n# see, "x\nB,3,4.25,5\n', "line 3 is skipped as a comment"),
        ("a,b,c\n,,\n0.5,1.5,2\n\n3,4.25,5\n,,\n\n", "lines 2, 4, 6 are empty"),
        ("Plant 7\nBy,me\na,b,c\n0.5,1.5,2\n3,4.25,5", "lines 1-2 are skipped as a heading"),
        ("a,b,c\n(m),(s),(kg)\n0.5,1.5,2\n3,4.25,5", "in order: 'a', 'b', 'c'"),
        ("|a|b|c|\n|--|--|--|\n|0.5|1.5|2|\n|3|4.25|5|", "line 2 is skipped as a heading"),
        ("0,1,2\n0.5,1.5,2\n3,4.25,5", "line 1 ('0, 1, 2') only numbers the columns"),
        ("name,400,410,420\nA,0.5,1.5,2\nB,3,4.25,5", "line 1 is read as the header"),
        (
            "n,a,b,c\nA,0.5,1.5,2\nB,3,4.25,5\nTotal,3.5,5.75,7",
            "line 4 is skipped: 'Total' sums up",
        ),
        ("id,a,b,c\n1,0.5,1.5,2\n2,3,4.25,5\nMean:,1.8,2.9,", "line 4 is skipped: 'Mean:'"),
        (
            "n,a,b,c\nA,0.5,1.5,2\nSubtotal,.5,1.5,2\nB,3,4.25,5\nSum,3,4.25,5",
            "lines 3, 5 are skipped",
        ),
        ("n,a,b,c\nShell,0.5,1.5,2\nTotal,3,4.25,5", "line 3 is read as data: 'Total'"),
        ('n,a,b,c\n"two\nlines",0.5,1.5,2\nB,3,4.25,5', "line 3 is read as part of a quoted"),
        ('"a" "b" "c"\n"1" 0.5 1.5 2\n"2" 3 4.25 5', "column 1 names the rows"),
        ("a,b,c,remark\n0.5,1.5,2\n3,4.25,5,ok", "column 4 ('remark')"),
        ("day,a,b,c\n2026-01-02,0.5,1.5,2\n03.01.2026,3,4.25,5", "column 1 ('day')"),
        ("a,b,c,seen\n0.5,1.5,2,True\n3,4.25,5,False", "column 4 ('seen') is skipped"),
        ("# a b c label\n0.5 1.5 2 0\n3 4.25 5 1", "line 1 is read as the header"),
        ("BMI,PK,c\n0.5,1.5,2\n3,4.25,5", "'BMI'"),
        ("PK,a,b,c\nx,0.5,1.5,2\ny,3,4.25,5", "'PK'"),
    ],
    ids=ascii,
)
def test_what_is_no_input_is_named(content, note, table):
    data = table(content)
    assert data.inputs.tolist() == ROWS
    assert noted(data, note), data.notes


def test_a_doubtful_row_is_kept_and_named(table):
    data = table("0.5,1.5,2\n3,4.25,5\n3.5,5.75,7")
    assert (len(data.inputs), noted(data, "line 3 is read as an input, but is the sum")) == (
        3,
        True,
    )
    assert noted(table("1.250;2;3"), "give --decimal comma if it marks thousands")


def test_a_row_may_hold_a_whole_picture(table):
    pixels = np.random.default_rng(0).integers(0, 256, (2, 3 * 64 * 64))
    text = "\n".join(",".join(map(str, row)) for row in pixels)
    assert (table(text, shape=(3, 64, 64)).inputs == pixels).all()


def test_rows_far_down_follow_the_same_rules(table):
    text = "n,a,b,c\n" + "A,1,2,3\n" * 1000
    data = table(text + "#7,4,5,6\n# done\n")
    assert (data.inputs[-1].tolist(), data.identifiers[-1]) == ([4, 5, 6], "#7")
    for last, message in [("B;1;2;3", "has 1 value"), ("B,1,x,3", "'x'"), ("B,1,2,3,4", "has 5")]:
        with pytest.raises(sv.InputError, match=f"line 1002.* {message}"):
            table(text + last)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("c,z,b,a\n2,9,1.5,0.5\n5,9,4.25,3", "--columns A,b,c"),
        ("9,0.5,1.5,2,9\n9,3,4.25,5,9", "--columns 2-4"),
        ("z,a,b-2,c\n9,0.5,1.5,2\n9,3,4.25,5", "--columns a,b-2,4"),
        ('z,"a,1",b,c\n9,0.5,1.5,2\n9,3,4.25,5', '--columns "a,1",b-c'),
        ("a,z,b,c\n0.5,?,1.5,2\n3,9,4.25,5", "--skip-columns z"),
        ("patient,a,b,c\n7,0.5,1.5,2\n8,3,4.25,5", "--id-column patient"),
        ("1,2,3\n0.5,1.5,2\n3,4.25,5", "--header yes"),
        ("7,8,9\nRows,2\na,b,c\n0.5,1.5,2\n3,4.25,5", "--skip-lines 2"),
    ],
    ids=ascii,
)
def test_a_flag_settles_what_is_refused_without_it(content, flags, table):
    with pytest.raises(sv.InputError, match=r"--\w+"):
        table(content)
    assert table(content, flags).inputs.tolist() == ROWS


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_rounded_correctly(mark, table):
    rng = random.Random(0)
    cells = [
        f"{rng.randrange(10)}.{rng.randrange(10**25)}e{rng.randint(-320, 300)}" for _ in range(900)
    ]
    cells += ["9007199254740993", "9007199254740993.0000000000000000001", "2.4703282292062328e-324"]
    expected = [float(Fraction(cell)) for cell in cells]
    text = "\n".join(";".join(cells[at : at + 3]) for at in range(0, len(cells), 3))
    for minus in "-\u2212":  # NumPy takes only the first
        data = table(text.replace(".", mark).replace("-", minus))
        assert data.inputs.ravel().tolist() == expected


@pytest.mark.parametrize("name", ["é", "ÄÖÜ", "Größe", "°C", "€", "à", "½", "Año"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_one_word_is_not_taken_for_another_script(name, encoding, table):
    text = f"z;{name};b;c\r\n9;0,5;1,5;2\r\n9;3;4,25;5\r\n\x1a"
    data = table(text.encode(encoding), f"--columns {name},b,c")
    assert (data.inputs.tolist(), data.features[0]) == (ROWS, name)
    assert noted(data, "encoding") == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_be_far_down(encoding, table):
    text = "n,a,b,c\n" + f"{'A' * 100},1,2,3\n" * 3000 + "Müller,1,2,3"
    assert table(text.encode(encoding)).identifiers[-1] == "Müller"


@pytest.mark.parametrize(("name", "encoding"), [("Насос", "cp1251"), ("温度", "shift_jis")])
def test_another_code_page_is_never_garbled_in_silence(name, encoding, table, tmp_path):
    content, cause = f"id,a,b,c\n{name},0.5,1.5,2\nB,3,4.25,5".encode(encoding), "save it as UTF-8"
    data = table(content)
    assert (data.inputs.tolist(), noted(data, cause)) == (ROWS, True)
    (tmp_path / "labels").write_bytes(f"id,label\n{name},1\nB,0".encode())
    for flags in f"--columns {name}", f"--labels {tmp_path}/labels":
        with pytest.raises(sv.InputError, match=f"not Unicode.*{cause}"):
            table(content, flags)


def test_a_name_may_hold_control_characters(table):
    assert table("n,a,b,c\n\x1b[32mA\x1b[0m,1,2,3").identifiers == ["\x1b[32mA\x1b[0m"]


def test_raw_bytes_that_spell_a_table_are_raw_on_request(table):
    assert table("1,2", "--raw-type uint8", name="t.bin").inputs.tolist() == [[49, 44, 50]]


def test_flags_about_numbers_and_headers(table):
    assert table("1,500;2;3", "--decimal comma").inputs.tolist() == [[1.5, 2, 3]]
    assert table('"1,234.5",2,"1,000"', "--decimal point").inputs.tolist() == [[1234.5, 2, 1000]]
    assert table("1.234,5;2 000;1.000", "--decimal comma").inputs.tolist() == [[1234.5, 2e3, 1e3]]
    assert table("0,5\n1,25", "--decimal comma", shape=(1,)).inputs.tolist() == [[0.5], [1.25]]
    assert len(table("0,1,2\n0.5,1.5,2", "--header no").inputs) == 2


def test_identifiers_truth_values_and_class_names(table):
    text = "Id,a,on,off,kind\n007,0.5,TRUE,false,dog\n008,3,False,true,Cat\n"
    data = table(text, "--label-column kind", classes=None)
    assert data.labels is None
    data = table(text, "--label-column last --classes cat,dog", classes=2)
    assert data.inputs.tolist() == [[0.5, 1, 0], [3, 0, 1]]
    assert (list(data.identifiers), data.labels.tolist()) == (["007", "008"], [1, 0])
    assert (data.features, data.classes) == (("a", "on", "off"), ("cat", "dog"))


def test_a_column_named_like_an_identifier_is_an_input_if_the_model_needs_it(table):
    assert table("id,iq,no\n0.5,1.5,2\n3,4.25,5").inputs.tolist() == ROWS
    data = table("id,store_id,a,b\n1,7,2,3\n2,8,4,5")
    assert (data.inputs.tolist(), noted(data, "'store_id') is named like")) == (
        [[7, 2, 3], [8, 4, 5]],
        True,
    )
    data = table("id,a,b\n1,2,3\n2,4,5")
    assert data.inputs.tolist() == [[1, 2, 3], [2, 4, 5]]
    assert noted(data, "'id') is named like an identifier, but is read as an input")


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("names", [None, ["a", "b", "c"]])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel"])
def test_what_pandas_writes(writer, names, index, table):
    frame, content = pd.DataFrame(ROWS, columns=names).assign(target=[True, False]), io.BytesIO()
    getattr(frame, writer)(content, index=index)
    data = table(content.getvalue())
    assert (data.inputs.tolist(), data.labels.tolist()) == (ROWS, [1, 0])


REFUSED = [
    ("1,2,3\n0.5,1.5,2.5", "", "line 1 .* --header yes or --header no"),
    (",a,b\n1,2,3\n2,4,5", "", r"column 1 is taken for the rows' names.*--columns"),
    ("z,a,b,c\n1,2,3,4\n1,oops,3,4\n1,2,3,4", "", "line 3: 'oops'.*--skip-columns"),
    ("z,a,b,c\n1,5%,3,4", "", "line 2: '5%'"),
    ("n,a,b,c\nA,,,\nB,1,2,3", "", "line 2: a cell is empty"),
    ("a,b,c,note\n1,2,3,ok\n1,5,2,3,\n1,2,3,ok", "", "line 3 has 5 values"),
    ("a,b,c,z\n1,2,3,4\n1,3,4", "--skip-columns z", "line 3 has 3 values"),
    ('n,a,b,c\nA,1,2,3\n"B,1,2,3\nC,1,2,3', "", "line 3 opens a quote"),
    ("1_0,2,3\n1,2,3", "", "'1_0' is not a plain number"),
    ('"1,234.5",2,3', "", "give --decimal point"),
    ("0.5;2;3", "--decimal comma", "'0.5' is not a plain number under --decimal comma"),
    ("a,b,c,class\n1,2,3,cat", "", "line 2: 'cat'.* --classes cat,"),
    ("a,b,c,class\n1,2,3,cow", "--classes a,b,c,d", "line 2: 'cow' is not among --classes"),
    ("a,b,c,class\n1,2,3,4", "", "line 2: a label is 4.* 0 to 3.*--classes 1,2"),
    ("a,b,c,class\n1,2,3,0", "--classes 1,2,3,4", "'0' is not among --classes"),
    ("a,b,c,class,target\n1,2,3,0,1", "", "say which with --label-column"),
    ("a,b,c\n1,2,3", "--columns a,b,d", "no column 'd' for --columns: its columns are 'a', 'b'"),
    ("a,b,c\n1,2,3", "--columns a,b,1", "twice"),
    ("a,a,c,d\n1,2,3,4", "--skip-columns a", "give --skip-columns 1 or 2"),
    ("a,b,c\n1,2,3", "--columns a-c --label-column a", "both"),
    (b"\xd0\xcf\x11\xe0....", "", "save it as plain .xlsx or CSV"),
]


@pytest.mark.parametrize(("content", "flags", "message"), REFUSED, ids=ascii)
def test_refusal_names_the_cause_and_the_remedy(content, flags, message, table):
    with pytest.raises(sv.InputError, match=f"t.csv: .*{message}"):
        table(content, flags)


def test_tables_with_their_columns_in_different_orders(table, tmp_path):
    (tmp_path / "other.csv").write_text("c,b,a\n5,4.25,3")
    with pytest.raises(sv.InputError, match=r"different orders.*--columns"):
        table("a,b,c\n0.5,1.5,2", f"{tmp_path}/other.csv")
    assert (
        table("a,b,c\n0.5,1.5,2", f"{tmp_path}/other.csv --columns a,b,c").inputs.tolist() == ROWS
    )


def test_a_table_may_come_through_a_pipe():
    source, sink = os.pipe()
    os.write(sink, gzip.compress(b"0.5,1.5,2\n3,4.25,5\n"))
    os.close(sink)
    assert read(f"/dev/fd/{source}").inputs.tolist() == ROWS
    os.close(source)


def test_numbers_with_their_names(tmp_path):
    for text in "a,b\n1,2.5", "feature,limit\na,1\nb,2.5":
        (tmp_path / "n.csv").write_text(text)
        values, names = read_numbers(str(tmp_path / "n.csv"))
        assert (values.ravel().tolist(), names) == ([1, 2.5], ("a", "b"))


def rewritten(content, old, new):
    """A workbook with its sheet's XML changed, as other programs write it."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(result, "w") as target:
        assert old in source.read("xl/worksheets/sheet1.xml")
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return result.getvalue()


def test_a_workbook_is_a_table(table):
    offset = [[], [None, "Plant 7"], *([None, *row] for row in SHEET)]
    for content in [
        workbook(Data=SHEET),
        workbook(Notes=[["Read me"]], Data=offset, Empty=[]),
        rewritten(workbook(Data=SHEET), b'ref="A1:E3"', b'ref="A1:E2"'),
    ]:
        data = table(content)
        assert (data.inputs.tolist(), data.labels.tolist()) == (ROWS, [1, 0])
        assert list(data.identifiers) == ["Fan", "#2"]
    assert table(workbook(Data=[[1.234, "1.234", True]]), "--decimal comma").inputs.tolist() == [
        [1.234, 1234, 1]
    ]


def test_one_of_several_sheets_is_chosen_by_name(table):
    content = workbook(Train=[[7, 8, 9]], Test=ROWS)
    assert table(content, name="t.xlsx", member=":test").inputs.tolist() == ROWS
    for member, message in ("", "choose one, as in FILE.xlsx:Train"), (":x", "no sheet 'x'"):
        with pytest.raises(sv.InputError, match=message):
            table(content, name="t.xlsx", member=member)


def test_a_formula_counts_by_its_stored_result(table):
    content = workbook(Data=[ROWS[0], ["=1+2", 4.25, 5]])
    empty = (
        b"<v />"
        if b"<v />" in zipfile.ZipFile(io.BytesIO(content)).read("xl/worksheets/sheet1.xml")
        else b"<v></v>"
    )
    assert table(rewritten(content, empty, b"<v>3</v>")).inputs.tolist() == ROWS
    assert noted(table(rewritten(content, empty, b"<v>0</v>")), "recalculate")
    with pytest.raises(sv.InputError, match=r"line 2: '=A1' has no stored result"):
        table(workbook(Data=[ROWS[0], ["=A1", "=B1", "=C1"]]))
