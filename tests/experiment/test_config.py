import codecs
import json
import shutil
from collections import Counter
from dataclasses import asdict
from pathlib import Path

import pytest
from experiment.small_run import ROOT
from snakemake.settings.types import ConfigSettings

from stairverify import InputError
from stairverify.experiment import plan, results
from stairverify.experiment.config import load, read_changes, read_yaml
from stairverify.mip.formulations.cut_policy import CutPolicy
from stairverify.mip.solvers.interface import Tuning

TEXT = (ROOT / "config.yaml").read_text(encoding="utf-8")


@pytest.fixture
def load_saved(tmp_path):
    shutil.copytree(ROOT / "workflow/schemas", tmp_path / "workflow/schemas")

    def load_saved(content):
        (tmp_path / "config.yaml").write_bytes(content)
        return load(tmp_path, {})

    return load_saved


def test_the_default_is_the_papers_experiment():
    instances, limits = Counter(), set()
    for job in plan.jobs(load(ROOT, {})):
        instances[job.experiment] += len(job.images)
        if job.experiment.startswith("exact"):
            limits.add((job.epsilon, job.time_limit))
    assert (instances["relaxed"], instances["relaxed_paper"]) == (5 * 600, 13 * 600)
    assert instances["exact"] == instances["exact_auto"] == 60
    assert limits == {(0.008, 120), (0.016, 180)}


def test_only_the_default_study_runs_table_6_unasked():
    def experiments(changes, *files):
        return load(ROOT, changes, files)["experiments"]

    assert "certified" in experiments({"mnist_folder": "here"})
    assert "certified" not in experiments({}, Path("mine.yaml"))
    assert "certified" not in experiments({"dataset": "cifar-10"})
    assert "certified" in experiments({"certified": {"images": 5}}, Path("mine.yaml"))


def test_the_default_config_keeps_the_published_networks():
    published, config = results.read(ROOT / "results/published/records.jsonl.gz"), load(ROOT, {})
    for name, summary in published.networks.items():
        assert plan.recipe(config, name) == summary.get("recipe")
        assert "recipe" not in summary or plan.min_accuracy(config, name) <= summary["accuracy"]


def test_training_for_proofs_has_its_own_settings_but_for_those_that_the_user_gives():
    default = load(ROOT, {})
    config = load(ROOT, {"training": {"certified_epsilon": 0.2}})
    assert plan.recipe(config, "dorefa4") == plan.recipe(default, "certified")
    assert default["certified_training"].items() <= plan.recipe(config, "dorefa4").items()
    assert plan.recipe(load(ROOT, {"training": {"epochs": 1}}), "certified")["epochs"] == 1


def test_the_default_mips_are_the_librarys():
    mip = load(ROOT, {})["mip"]
    assert mip["cuts"] == asdict(CutPolicy())
    assert mip["bigm"] == mip["cayley"] == asdict(Tuning())


def test_further_seeds_change_nothing_else_of_a_recipe():
    config = load(ROOT, {"training": {"seed": 1}, "relaxed": {"networks": ["dorefa3"]}})
    assert plan.network_names(config, "relaxed") == ["dorefa3"]
    assert plan.network_names(config, "relaxed_paper") == ["dorefa3", "dorefa3-seed2"]
    assert plan.recipe(config, "dorefa3-seed2") == plan.recipe(config, "dorefa3") | {"seed": 2}


def test_a_config_without_the_later_keys_asks_what_it_did(load_saved):
    stored = results.read(ROOT / "tests/experiment/version1.jsonl.gz")
    config = load_saved(json.dumps(stored.config).encode())
    assert sum(len(job.images) * len(job.methods) for job in plan.jobs(config)) == 72


@pytest.mark.parametrize("path", sorted(ROOT.glob("workflow/configs/*.yaml")), ids=lambda p: p.stem)
def test_each_shipped_config_is_valid_and_has_its_own_folder(path):
    assert load(ROOT, read_yaml(path), [path])["run"] == path.stem


def test_a_config_file_may_name_its_run():
    assert load(ROOT, {"run": 2024}, [Path("mine.yaml")])["run"] == "2024"
    assert load(ROOT, {}, [Path("my copy (2).yaml")])["run"] == "my-copy-2"
    assert load(ROOT, {}, [ROOT / "config.yaml"])["run"] == "paper"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("0.008", "8e-3").replace("0.016", "'1.6E-2'").encode(),
        TEXT.replace("images: 10", "images: 010").replace("images: 150", "images: 1.5e2").encode(),
    ],
    ids=["bom", "utf-16-le", "utf-16-be", "crlf", "exponents", "whole numbers"],
)
def test_is_read_as_people_save_it(load_saved, content):
    assert repr(load_saved(content)) == repr(load(ROOT, {}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode() + b"# caf\xe9\n", "UTF-8"),
        (TEXT.encode() + b"run: again\n", "line .* run is given twice"),
        (TEXT.replace("  seed", "\tseed").encode(), "line"),
        (TEXT.replace("[0.016, 0.032]", "[0,016]").encode(), "decimal point"),
        (TEXT.replace("epochs:", "epoch:").encode(), "training.epoch: did you mean epochs"),
        (b"", "keys and their values"),
    ],
    ids=["code page", "twice", "tab", "decimal comma", "misspelt", "empty"],
)
def test_a_bad_file_is_explained(load_saved, content, message):
    with pytest.raises(InputError, match=message):
        load_saved(content)


def test_values_from_the_command_line_arrive_as_text():
    changes = {"relaxed": {"images": "3", "epsilons": ["8e-3"], "time_limit": "null"}}
    (job, *_) = plan.jobs(load(ROOT, changes))
    assert (job.images, job.epsilon, job.time_limit) == (range(3), 0.008, None)


@pytest.fixture
def load_given(tmp_path):
    """As `snakemake --configfile FILES --config COMMAND_LINE` does."""

    def load_given(*texts, **command_line):
        paths = [tmp_path / f"{at}.yaml" for at in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        settings = ConfigSettings(config=command_line, configfiles=paths)
        return load(ROOT, read_changes(paths, settings.config, settings.overwrite_config), paths)

    return load_given


@pytest.mark.parametrize(
    "text",
    [
        "relaxed: { images: 010 }",
        "relaxed: { images: 1_0 }",
        '{\n\t"relaxed": {"images": 10}\n}',
        "auto: &few { images: 010, time_limit: 1 }\nrelaxed: { <<: *few, time_limit: null }",
        "__use_yte__: true\nrelaxed:\n  images: ?2 * 5",
    ],
)
def test_a_config_file_is_read_like_the_main_one(text, load_given):
    section = load_given(text)["relaxed"]
    assert (section["images"], section["time_limit"]) == (10, None)


def test_later_config_files_and_the_command_line_win(load_given):
    texts = "relaxed: { images: 010, epsilons: [1] }", "relaxed: { images: 011 }"
    assert load_given(*texts)["relaxed"]["images"] == 11
    section = load_given(*texts, relaxed={"images": "3"})["relaxed"]
    assert (section["images"], section["epsilons"]) == (3, [1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("relaxed: { epsilons: [1] }\nrelaxed: { images: 2 }", "line 2: the key relaxed is given"),
        ('{"relaxed": {"images": 1, "images": 2}}', "images is given twice"),
        ("relaxed: { images: 0x10 }", "not '0x10'"),
        ("exact: { time_limit: 1:30 }", "not '1:30'"),
    ],
)
def test_a_config_file_is_refused_like_the_main_one(text, message, load_given):
    with pytest.raises(InputError, match=message):
        load_given(text)


RELU = {"name": "a", "activation": "relu", "depth": 1, "width": 4}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"relaxd": {}}, "unknown key relaxd: did you mean relaxed"),
        ({"exact": {"epsilon": [1]}}, "unknown key exact.epsilon: did you mean epsilons"),
        ({"run": "published"}, "run must be"),
        ({"run": "../elsewhere"}, "run must be"),
        ({"dataset": "cifar10"}, "dataset must be mnist, fashion-mnist, cifar-10, or"),
        ({"dataset": {"path": "a.npz"}}, "unknown key dataset.path"),
        ({"auto": {"methods": ["mine"]}}, "auto.methods lists mine, but the methods are"),
        ({"methods": {"mine": "a.py:f"}}, "methods.mine must be like"),
        ({"methods": {"mine": {"verify": "a.py"}}}, "must be FILE.py:FUNCTION"),
        ({"methods": {"auto": {"verify": "a.py:f"}}}, "name of a method of ours"),
        ({"methods": {"m": {"verify": "a.py:f"}}, "exact": {"methods": ["m"]}}, "needs maximize"),
        ({"race": {"audit": True}}, "no use for audit"),
        ({"auto": {"networks": [RELU | {"name": "dorefa2"}]}}, "2 networks are named dorefa2"),
        ({"auto": {"networks": [RELU | {"bits": 2}]}}, "no use for bits"),
        ({"networks": [RELU | {"input_range": [0, 1]}]}, "no use for input_range"),
        ({"networks": [{"name": "a", "file": "a", "input_range": [1, 0]}]}, "must rise"),
        ({"relaxed": {"epsilons": [-0.1]}}, r"relaxed.epsilons\[0\] must be above 0"),
        ({"relaxed": {"epsilons": [float("nan")]}}, "must be above 0"),
        ({"relaxed": {"epsilons": [0.008, "8e-3"]}}, "different numbers"),
        ({"relaxed": {"images": 10001}}, "from 1 to 10000"),
        ({"relaxed": {"images": True}}, "from 1 to 10000"),
        ({"exact": {"epsilons": [0.1]}}, "one for each"),
        ({"exact": {"solver": "highs"}}, "no cut callback"),
        ({"networks": [RELU]}, "exact.networks lists dorefa2"),
        ({"networks": [RELU, RELU | {"name": "A"}]}, "2 networks are named a"),
        ({"networks": [RELU | {"name": "a; rm b"}]}, "letters, digits"),
        ({"networks": [RELU | {"bits": 2}]}, "no use for bits"),
        ({"networks": [RELU | {"activation": "dorefa"}]}, "needs bits"),
        ({"networks": [RELU | {"file": "a.npz"}]}, "exactly one of"),
        ({"networks": [RELU | {"optional": True}]}, "no use for optional"),
        ({"networks": [RELU, RELU | {"name": "a-seed1"}]}, "2 networks are named a-seed1"),
        ({"networks": [{"name": "a", "file": "a.npz", "repeats": "a"}]}, "a repeats a, which"),
        ({"auto": {"networks": ["authors-dorefa4"]}}, "auto.networks needs one that is not opt"),
        ({"relaxed": {"bounds": "ours"}}, "relaxed.bounds must be tightest or paper"),
        ({"training": {"learning_rate": []}}, "or a list of different ones"),
        ({"mip": {"cuts": {"node": 1}}}, "mip.cuts.node: did you mean nodes"),
        ({"mip": {"bigm": {"presolve": False}}}, "presolve must be least, light"),
    ],
)
def test_a_bad_value_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load(ROOT, changes)
