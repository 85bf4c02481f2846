import pytest

import stairverify as sv
from stairverify.experiment import admission, plan, plots, typeset, user_methods

HONEST = "return sv.verify(network, box, goal, 'deeppoly')"


@pytest.fixture
def offer(run, tmp_path):
    """Configure a method `mine` with this body, beside some of ours."""

    def offer(body, experiments=("relaxed",), ours=("deeppoly",), **section):
        path = tmp_path / "my methods.py"
        path.write_text(f"import stairverify as sv\ndef f(network, box, goal, limit):\n    {body}")
        for cached in (user_methods.stamp, user_methods._module):
            cached.cache_clear()
        methods = {"mine": dict.fromkeys(["verify", "maximize"], f"{path}:f")}
        run.configure(experiments, {"methods": methods}, methods=[*ours, "mine"], **section)

    return offer


def of(finished, method):
    return [record for record in finished.records if record["method"] == method]


def test_an_edit_measures_only_the_users_method_again(run, offer):
    offer("return 'unknown'")
    before = run.finish()
    offer(HONEST)
    run.record_file.unlink()  # as Snakemake does
    after = run.finish()
    assert of(after, "deeppoly") == of(before, "deeppoly")
    assert [r["status"] for r in of(after, "mine")] == [r["status"] for r in of(after, "deeppoly")]
    assert {"robust", "unsafe"} <= {record["status"] for record in of(after, "mine")}


@pytest.mark.parametrize(
    ("experiment", "body", "message"),
    [
        ("relaxed", "return 'unsafe'", "the counterexample itself"),
        ("relaxed", "return True", "must return"),
        ("relaxed", "pass", "must return"),
        ("relaxed", "return box.upper + 1", "outside the box"),
        ("relaxed", "return box.centre", "does not hold when replayed"),
        ("relaxed", "raise SystemExit(0)", "raised SystemExit"),
        ("tightness", "return float('nan')", "not an upper bound"),
        ("tightness", "return 'robust'", "not an upper bound"),
        ("tightness", "return 9, box.upper + 1", "outside the box"),
    ],
)
def test_a_bad_answer_fails_the_job(run, offer, experiment, body, message):
    offer(body, [experiment], ours=(), images=2)
    with pytest.raises(sv.SolverError, match=f"mine failed on image 1: .*{message}"):
        run.verify()


@pytest.mark.parametrize(("experiment", "claim"), [("relaxed", "'robust'"), ("tightness", -99)])
def test_a_refuted_claim_is_blamed_on_its_method(run, offer, experiment, claim):
    offer(f"return {claim}", [experiment], images=1)
    with pytest.raises(sv.StairverifyError, match="Your method mine is wrong"):
        run.finish()


def test_a_late_verdict_is_a_time_out(run, offer):
    offer("return 'robust'", ours=(), time_limit=1e-9)
    assert {(r["status"], r["timed_out"]) for r in run.finish().records} == {("unknown", True)}


@pytest.mark.parametrize(
    ("body", "message"), [("(", "SyntaxError"), ("pass\nf = 1", "no function")]
)
def test_a_broken_file_stops_the_run_before_any_job(run, offer, body, message):
    offer(body)
    with pytest.raises(sv.InputError, match=message):
        admission.check(run.config, [], run.folder)


@pytest.mark.parametrize("ours", [(), pytest.param(("bigm-mip", "auto"), marks=pytest.mark.slow)])
def test_it_joins_every_table_and_plot(run, offer, ours):
    body = "return (sv.maximize if hasattr(goal, 'size') and goal.size > 1 else sv.verify)"
    experiments = ["relaxed", "tightness", "exact", "exact_auto", "auto", "race", "certified"]
    offer(f"{body}(network, box, goal, 'deeppoly')", experiments, ours, images=2)
    finished = run.finish()
    finished.networks["net"]["accuracy"] = 0.95
    typeset.write_tables(finished, run.folder / "tables")
    plots.write_plots(finished, run.folder)
    assert all(path.exists() for path in plan.plot_paths(run.config, run.folder))
    paths = plan.table_paths(run.config, run.folder)
    without = {path.stem for path in paths if "mine (user)" not in path.read_text(encoding="utf-8")}
    assert without == {"comparison", *(["table3", "audit"] if ours else [])}
