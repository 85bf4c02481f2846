"""Tables and the check for conflicts, on records written by hand."""

import csv

import pytest
from experiment.small_run import ROOT

from stairverify.experiment import config, plan, typeset
from stairverify.experiment.consistency import ConflictError, check
from stairverify.experiment.results import Results

BLANK = {
    "experiment": "relaxed",
    "network": "my_net",
    "network_sha256": "abc",
    "epsilon": 0.008,
    "image": 0,
    "method": "bigm-lp",
    "misclassified": False,
    "timed_out": False,
    "processor": "Fast",
    **dict.fromkeys(["time_limit", "status", "target", "upper", "lower", "incumbent"]),
    **dict.fromkeys(["seconds", "solver_seconds", "separation_seconds", "nodes", "cuts"], 0),
}


def record(**fields):
    return BLANK | fields


def written(folder, records, images, network=None):
    experiments = list(dict.fromkeys(record["experiment"] for record in records))
    section = {"networks": "all", "epsilons": [0.008], "images": images, "time_limit": 9}
    changes = {
        "networks": [{"name": "my_net", **(network or {"file": "net.npz"})}],
        "experiments": experiments,
        plan.section_name(experiments[0]): section,
    }
    loaded = config.load(ROOT, changes)
    summaries = {
        name: {"paper_bits": 4, "recipe": plan.recipe(loaded, name)}
        for name in plan.network_names(loaded, *experiments)
    }
    typeset.write_tables(Results(loaded, summaries, {}, records), folder)
    assert {*folder.iterdir()} == {folder / path.name for path in plan.table_paths(loaded, folder)}
    return {path.name: path.read_text(encoding="utf-8") for path in folder.iterdir()}


def rows(text):
    return list(csv.DictReader(text.splitlines()))


def cells(markdown):
    last = [line for line in markdown.splitlines() if line.startswith("|")][-1]
    return [cell.strip() for cell in last.strip("|").split("|")]


RELAXED = [
    record(method=method, image=image, seconds=1 + 2 * image, status=status)
    for method in plan.RELAXATIONS
    for image, status in enumerate(
        ["robust", "robust" if method == "cayley-lp" else "unknown", "unsafe"]
    )
]


def test_table1_counts_only_proofs_and_keeps_the_papers_figures_apart(tmp_path):
    files = written(tmp_path, RELAXED, images=3)
    assert [row["verified"] for row in rows(files["table1.csv"])] == ["1", "1", "1", "2"]
    assert cells(files["table1.md"])[-2:] == ["2", "3.000 ± 2.000"]
    assert r"my\_net" in files["table1.tex"]
    assert files["table1.tex"].isascii()
    assert "Paper: cayley-lp" in files["comparison.md"]
    assert cells(files["comparison.md"])[2:] == ["3", "1", "1", "2", "132", "143", "144"]
    assert not any("PARTIAL" in text for text in files.values())


def on_papers_bounds(network, proofs):
    """Records of three images, of which each method proves the first so many."""
    return [
        record(experiment="relaxed_paper", network=network, method=method, image=image)
        | {"status": "robust" if image < count else "unknown"}
        for method, count in zip(plan.METHODS["relaxed_paper"], proofs, strict=True)
        for image in range(3)
    ]


def test_the_authors_network_stands_cell_by_cell_beside_the_paper(tmp_path):
    files = written(tmp_path, on_papers_bounds("my_net", [0, 1, 3]), 3, {"authors": True})
    assert cells(files["table1_paper.md"])[3::2] == ["0", "1", "3"]
    assert "Big-M Formulation #verified" in files["table1_paper.md"]
    assert "start from the paper's DeepPoly bounds" in files["table1_paper.md"]
    theirs = files["comparison.md"].split("## ")[1]
    assert theirs.startswith("The authors' network")
    assert cells(theirs) == ["my_net", "0.008", "3", "Cayley Embedding", "3", "144"]


def test_further_seeds_have_a_table_of_their_own(tmp_path):
    proofs = {"my_net": [0, 1, 3], "my_net-seed1": [1, 2, 2], "my_net-seed2": [0, 2, 3]}
    records = [each for pair in proofs.items() for each in on_papers_bounds(*pair)]
    files = written(tmp_path, records, 3, {"activation": "relu", "depth": 1, "width": 4})
    assert {row["network"] for row in rows(files["table1_paper.csv"])} == {"my_net"}
    assert [row["seed"] for row in rows(files["table1_seeds.csv"])] == list("000111222")
    expected = ["0, 1, 2", "0, 1, 0", "1, 2, 2", "3, 2, 3", "2, 0, 1"]
    assert cells(files["table1_seeds.md"])[3:] == expected
    assert "authors' network" not in files["comparison.md"]


def test_table5_counts_as_solved_only_a_gap_that_closed_in_time(tmp_path):
    outcomes = {
        "auto": [(-2, False), (-2, False), (-1.9999, True)],
        "bigm-mip": [(-1.9999, False), (-1, True), (-1, False)],
        "cayley-mip": [(None, True), (-1, True), (-1, True)],
    }
    records = [
        record(experiment="exact_auto" if method == "auto" else "exact", method=method, image=image)
        | {"target": 1, "lower": -2, "upper": upper, "timed_out": late}
        for method in outcomes
        for image, (upper, late) in enumerate(outcomes[method])
    ]
    files = written(tmp_path, records, images=3)
    assert [row["solved"] for row in rows(files["table5.csv"])] == ["2", "1", "0"]
    assert "auto 2 of 3, bigm-mip 1 of 3, cayley-mip 0 of 3" in files["table5.md"]
    records[1]["lower"] = -0.9  # above both MIPs' bounds
    with pytest.raises(ConflictError, match=r"bigm-mip .* bounds it by -1, but auto .* -0\.9"):
        written(tmp_path, records, images=3)


@pytest.mark.parametrize(
    ("is_slow", "remark"),
    [
        (lambda record: False, None),
        (lambda record: record["image"] == 2, "the instances do not: 2 on Fast and 1 on Slow."),
        (lambda record: record["method"] == "bigm-lp", "On 3 of 3 instances the methods ran on"),
    ],
    ids=["one processor", "by instance", "by method"],
)
def test_a_table_says_if_its_times_are_from_several_processors(is_slow, remark, tmp_path):
    records = [each | {"processor": "Slow"} if is_slow(each) else each for each in RELAXED]
    table = written(tmp_path, records, images=3)["table1.md"]
    assert remark in table if remark else "processor" not in table


def test_partial_tables_show_their_counts(tmp_path):
    files = written(tmp_path, RELAXED, images=150)
    first = rows(files["table1.csv"])[0]
    assert (first["images"], first["images_planned"]) == ("3", "150")
    for name in ("table1.md", "table1.tex", "comparison.md"):
        assert "PARTIAL: 12 of 600" in files[name]
        assert "3 of 150" in files[name]


def test_the_gap_is_gurobis_and_a_missing_one_is_counted(tmp_path):
    outcomes = [(-8, -10, True), (1, -2, True), (0, 0, False), (5, None, True), (1, 0, True)]
    records = [
        record(experiment="exact", method=method, image=image, target=1, time_limit=9)
        | {"upper": upper, "incumbent": incumbent, "timed_out": late, "nodes": 10 * image}
        | {"lower": -5.0 if incumbent is None else None}
        for method in plan.MIPS
        for image, (upper, incumbent, late) in enumerate(outcomes)
    ]
    files = written(tmp_path, records, images=5)
    (cayley,), (bigm,) = rows(files["table2.csv"]), rows(files["table3.csv"])
    assert (cayley["method"], bigm["method"]) == ("cayley-mip", "bigm-mip")
    assert float(bigm["gap_mean_pct"]) == pytest.approx((20 + 150 + 0 + 200) / 4, rel=1e-5)
    assert (bigm["without_gap"], bigm["timed_out"], bigm["nodes_mean"]) == ("1", "4", "20")
    assert "callback_mean_s" in cayley.keys() - bigm.keys()
    assert cells(files["comparison.md"])[-3:] == ["33063.8 ± 607.2", "4.46 ± 1.64", "timeout"]


def test_pairs_set_both_formulations_of_an_instance_side_by_side(tmp_path):
    exact = {"experiment": "exact", "target": 3, "time_limit": 9}
    outcomes = [
        {"method": "bigm-mip", "upper": -4, "lower": -5, "nodes": 70, "timed_out": True},
        {"method": "cayley-mip", "upper": -4.5, "lower": -4.5, "nodes": 30, "seconds": 2},
        {"method": "cayley-mip", "image": 1, "upper": 1, "lower": -1, "seconds": 3},
        {"method": "bigm-mip", "image": 1, "upper": None, "lower": -2, "timed_out": True},
    ]
    files = written(tmp_path, [record(**exact, **outcome) for outcome in outcomes], images=2)
    first = rows(files["mip_pairs.csv"])[0]
    assert (first["image"], first["bigm_gap_pct"], first["cayley_gap_pct"]) == ("0", "20", "0")
    assert (first["bigm_nodes"], first["cayley_nodes"]) == ("70", "30")
    expected = "1 3 - 1.000 -2.000 -1.000 - 200.00 0 0 timeout 3.00"
    assert cells(files["mip_pairs.md"])[2:] == expected.split()


def test_table4_counts_each_verdict(tmp_path):
    statuses = ["robust"] * 3 + ["unsafe"] * 2 + ["unknown"]
    records = [
        record(experiment="auto", method="auto", image=image, status=status)
        for image, status in enumerate(statuses)
    ]
    assert cells(written(tmp_path, records, images=6)["table4.md"])[4:7] == ["3", "2", "1"]


ROBUST = record(status="robust")


@pytest.mark.parametrize(
    ("first", "second", "conflict"),
    [
        (ROBUST, record(status="unsafe", experiment="auto"), True),
        (ROBUST, record(status="unsafe", epsilon=0.004), True),
        (ROBUST, record(status="unsafe", epsilon=0.016), False),
        (ROBUST, record(status="unsafe", image=1), False),
        (ROBUST, record(status="unsafe", network_sha256="other"), False),
        (ROBUST, record(status="unknown"), False),
        (ROBUST, record(status="unknown", misclassified=True), True),
        (ROBUST, record(target=3, lower=0.0), True),
        (ROBUST, record(target=3, lower=-0.1), False),
        (record(target=3, upper=-2.0), record(target=3, lower=-1.9), True),
        (record(target=3, upper=-2.0), record(target=3, lower=-2.0), False),
        (record(target=3, upper=-2.0), record(target=4, lower=-1.9), False),
    ],
)
def test_conflicts(first, second, conflict):
    if conflict:
        with pytest.raises(ConflictError, match="my_net, image 0"):
            check([first, second])
    else:
        assert check([first, second]) is None
