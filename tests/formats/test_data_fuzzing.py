"""Damaged or oversized inputs and labels end in a result or in an `InputError`."""

import gzip
import io
import random
import zipfile

import numpy as np
import pytest
from formats.data_files import picture, random_table, read, workbook
from formats.test_data import npy, npz
from formats.test_fuzzing import ROUNDS, damaged
from formats.test_tables import SHEET, rewritten

import stairverify as sv

PIXELS = np.arange(12, dtype=np.uint8).reshape(2, 2, 3)
CELLS = ["", " ", "0", "1", "2", "0.5", "1,5", "a", "id", "label", "#", "# x", '"', "Total", "true"]
CELLS += ["nan", "-", "1.png", "2.png", "=A1", "1e999", "%", "1 #", "Unnamed: 0"]
FLAGS = [
    *[""] * 6,
    *["--columns 1-3", "--columns a", "--skip-columns 1", "--id-column 1", "--label-column last"],
    *["--label-column a", "--header yes", "--header no", "--skip-lines 1", "--decimal comma"],
    "--classes a,true,0.5,1",
]
LABELS = [b"file,label\n1.png,1\n2.png,0\n", b"0,1\n1,0\n", npy(["a", "b"]), npz(y=[0, 1])]


def scrambled_table(rng):
    width, delimiter = rng.randint(1, 5), rng.choice(",;\t ")
    cells = rng.sample(CELLS, rng.randint(2, 6)) + ["1", "0"] * rng.randint(0, 9)
    rows = [rng.choices(cells, k=width + (rng.random() < 0.1)) for _ in range(rng.randint(1, 4))]
    return "\n".join(map(delimiter.join, rows)).encode()


def table(rng):
    return scrambled_table(rng) if rng.random() < 0.7 else damaged(random_table(rng)[0], rng)


def damaged_workbook(rng, content=workbook(Data=[*SHEET, ["=1", 1, 2, 3, 0]])):  # noqa: B008
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(result, "w") as target:
        victim = rng.choice([*source.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
        for name in source.namelist():
            part = source.read(name)
            target.writestr(name, damaged(part, rng) if name == victim else part)
    return result.getvalue()


def damaged_picture(rng):
    format = rng.choice(["PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM"])
    return damaged(picture(PIXELS, format), rng)


CASES = {
    "table": (table, "{}", (3,)),
    "workbook": (damaged_workbook, "{}", (3,)),
    "picture": (damaged_picture, "{}", (2, 2, 3)),
    "labels": (
        lambda rng: rng.choice([table(rng), damaged(rng.choice(LABELS), rng)]),
        "1.png 2.png --labels {}",
        (2, 2, 3),
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_damaged_files(name, tmp_path, monkeypatch):
    write, arguments, shape = CASES[name]
    monkeypatch.chdir(tmp_path)
    for each in "1.png", "2.png":
        (tmp_path / each).write_bytes(picture(PIXELS))
    messages, rounds = [], ROUNDS // 3 if name == "workbook" else ROUNDS
    for seed in range(rounds):
        rng = random.Random(seed)
        (tmp_path / "file.ppm").write_bytes(write(rng))
        flags = rng.choice(FLAGS) if name in ("table", "labels") else ""
        try:
            data = read(*arguments.format("file.ppm").split(), *flags.split(), shape=shape)
        except sv.InputError as error:
            messages.append(str(error))
            continue
        assert np.isfinite(data.inputs).all()
        assert data.labels is None or data.labels.shape == (len(data.inputs),)
    assert 0 < len(messages) < rounds
    assert max(map(len, messages)) < 600


def test_bombs_meet_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("stairverify.formats.reading.MAX_TEXT_BYTES", 10_000)
    monkeypatch.setattr("stairverify.formats.data.workbooks.MAX_TEXT_BYTES", 100_000)
    monkeypatch.setattr("stairverify.formats.data.workbooks._MOST_ROWS", 1000)
    for content, limit in [
        (gzip.compress(b"1,2,3\n" * 3000), "bytes of text"),
        (gzip.compress(b"1,2,3\n" * 10_000), "bytes"),
        (
            rewritten(workbook(Data=SHEET), b"<sheetData>", b"<sheetData>" + b" " * 10**5),
            "unpacked",
        ),
        (rewritten(workbook(Data=SHEET), b'<row r="3"', b'<row r="3000000000"'), "rows"),
    ]:
        (tmp_path / "bomb").write_bytes(content)
        with pytest.raises(sv.InputError, match=f"more than the limit of .*{limit}"):
            read(tmp_path / "bomb")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("limit", "name"),
    [("reading.MAX_TEXT_BYTES", "bytes"), ("data.delimited._MOST_LINES", "lines")],
)
def test_text_past_a_limit_is_refused_before_it_is_parsed(pack, limit, name, tmp_path, monkeypatch):
    monkeypatch.setattr(f"stairverify.formats.{limit}", 9000)
    (tmp_path / "bomb").write_bytes(pack(b"1,2,3\n" * 9 + b"1,?,3\n" + b"\n" * 9000))
    with pytest.raises(sv.InputError, match=f"limit of 9,000 {name}"):
        read(tmp_path / "bomb")
