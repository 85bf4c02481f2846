"""The checker accepts what the verifier proves, and no forgery."""

import ast
import re
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from audit.proofs import (
    FAMILIES,
    Forgery,
    audit,
    barely_true,
    convolved,
    deep,
    five_layers,
    pixels,
    quantized_ends,
    smooth,
    twinned,
    two_steps,
    whole_numbers,
    wide,
)

import stairverify as sv
import stairverify_audit
from stairverify.model.allowance import Allowance
from stairverify.model.box import Box
from stairverify.model.enclosure import enclosure_of
from stairverify.model.grid import Grid
from stairverify.model.smooth import SMOOTH
from stairverify.model.violation import Violation
from stairverify.proof import ledger
from stairverify.verifiers import check
from stairverify.verifiers.inquiry import Inquiry
from stairverify_audit.__main__ import main
from stairverify_audit.statement import FIELDS

SOURCES = sorted(Path(stairverify_audit.__file__).parent.glob("*.py"))
SAMPLES = [(family, 1) for family in FAMILIES]


def test_it_is_small_and_needs_only_numpy_and_scipy():
    assert sum(len(path.read_text().splitlines()) for path in SOURCES) <= 1500
    script = "import sys, stairverify_audit.__main__; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not [name for name in loaded if re.match(r"(stairverify|numba|scipy\.optimize)\b", name)]
    imports = re.findall(r"(?m)^\s*(?:from|import) (\w+)", "".join(p.read_text() for p in SOURCES))
    assert set(imports) - sys.stdlib_module_names == {"numpy", "scipy", "stairverify_audit"}


@pytest.mark.parametrize("stored", [False, True], ids=["new", "version1"])
def test_the_samples_are_accepted_and_take_every_rule(stored, proof, tmp_path):
    zipfile.ZipFile(Path(__file__).with_name("version1.zip")).extractall(tmp_path)
    used = set()
    for path in tmp_path.glob("*/proof-*") if stored else (proof(*each)[0] for each in SAMPLES):
        assert audit(path) == 0
        steps = Forgery(path).steps
        used |= {(rule, name) for rule, fields in steps for name in fields if fields[name].size}
    assert used == {(rule, name) for rule, fields in FIELDS.items() for name in fields}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 40))]
)
def test_every_proof_is_accepted(family, seed, tmp_path):
    (net, box), verdicts = family(seed), []
    label = int(net(box.centre).argmax())
    for method in "auto", "deeppoly", "deeppoly-logits":
        for share, ties in (1, "first"), (0.1, "unsafe"), (0, "first"):
            small = sv.Box.around(box.centre, share * (box.upper - box.lower) / 2, step=box.step)
            verdict = sv.verify(net, small, label, method, ties=ties, certificates=tmp_path)
            verdicts.append(verdict.status)
            assert verdict.status != "robust" or audit(verdict.certificate) == 0
    assert "robust" in verdicts or family is quantized_ends
    if seed and (verdict := barely_true(family, seed, tmp_path)[0]).status == "robust":
        assert audit(verdict.certificate) == 0


def test_an_exact_tie_behind_a_dead_layer_is_accepted(tmp_path):
    net, box = deep(18)
    assert not net(box.centre).any()
    verdict = sv.verify(net, sv.Box.around(box.centre, 0), 0, ties="first", certificates=tmp_path)
    assert audit(verdict.certificate) == 0


def falsified(sample, violation):
    """Its best input meets this violation, by a hair."""
    forgery, best = Forgery(sample[0]), sample[2][violation]
    forgery.members["offsets"][violation] = 1e-12 - best.lower
    return forgery


def garble(forgery, rng):
    """Drop or repeat a step, or change some entries of one of its fields."""
    at = rng.integers(len(forgery.steps))
    rule, witness = forgery.steps[at]
    fields = [name for name in witness if witness[name].size]
    if not fields or rng.random() < 0.2:
        forgery.steps[at : at + 1] = [(rule, witness)] * rng.choice([0, 2])
        return
    name = rng.choice(fields)
    values = witness[name] = witness[name].copy()
    chosen = rng.random(values.size) < rng.choice([0.1, 1])
    changed = rng.choice([-1, 0, 0.5, 2, 1e30]) * values.astype(float), rng.permutation(values)
    with np.errstate(all="ignore"):
        values[chosen] = changed[rng.integers(2)][chosen]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rounds", [9, pytest.param(600, marks=pytest.mark.slow)])
def test_no_change_to_the_steps_proves_a_false_statement(family, rounds, proof):
    rng = np.random.default_rng(rounds)
    for round_ in range(rounds):
        forgery = falsified(proof(family, 1), round_ % 3)
        for _ in range(round_ // 3 % 4):
            garble(forgery, rng)
        assert forgery.audit() in (1, 2)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_wider_box_or_another_weight_is_rejected(family, proof):
    (path, net, best), box = proof(family, 1), family(1)[1]
    limits, rows = -Forgery(path).members["offsets"], np.eye(3) - np.roll(np.eye(3), 1, axis=1)
    wider = sv.Box.around(box.centre, 2 * (box.upper - box.lower), step=box.step)
    if (
        check(net, wider, [Violation([r], [-t]) for r, t in zip(rows, limits, strict=True)]).lower
        >= 0
    ):
        forgery = Forgery(path)
        forgery.members |= {"lower": wider.lower, "upper": wider.upper}
        assert forgery.audit() == 1
    forgery, last = Forgery(path), net.layers[-1]
    read = np.concatenate(
        [[best[0].point, *net.trace(best[0].point)[1]][s] for s in net.sources[-1]]
    )
    weights = last.weights + np.outer([30, -30, 0], np.sign(read))
    changed = net.changed(layers=[*net.layers[:-1], replace(last, weights=weights)])
    assert changed(best[0].point) @ rows[0] >= limits[0] or last.activation is not None
    if changed(best[0].point) @ rows[0] >= limits[0]:
        forgery.network[f"layer{len(net.layers) - 1}.weights"] = weights
        assert forgery.audit() == 1


def two_classes(threshold, **options):
    """Class 1 wins from the threshold on."""
    hidden = sv.Layer([[1]], [0], sv.steps([threshold], [0, 1]), **options)
    return sv.Network([hidden, sv.Layer([[0], [1]], [0.5, 0])], input_type="float32")


def proved(net, box, folder, label=0, **options):
    verdict = sv.verify(net, box, label, certificates=folder, **options)
    assert (verdict.status, audit(verdict.certificate)) == ("robust", 0)
    return Forgery(verdict.certificate)


def test_another_label_rule_for_ties_or_resolution_is_rejected(tmp_path):
    net = sv.Network([sv.Layer([[1], [1], [0]], [0, 0, -0.2], sv.steps([0.5], [-1, 2]))])
    box = sv.Box([0.6], [1])
    for change in {"label": 1}, {"label": 2}, {"ties": "unsafe"}:
        forgery = proved(net, box, tmp_path, ties="first")
        forgery.header |= change
        assert forgery.audit() == 1
    forgery = proved(net, box, tmp_path, ties="first")
    forgery.network_header["resolution"] = 1e-9
    assert forgery.audit() == 1


@pytest.mark.parametrize(("label", "threshold"), [(0, 0.9), (1, 0.1)])
def test_a_single_output_is_held_against_its_threshold(label, threshold, tmp_path):
    net = sv.Network([sv.Layer([[1]], [0])], threshold=threshold)
    forgery = proved(net, sv.Box([0.2], [0.8]), tmp_path, label)
    forgery.network_header["threshold"] = 0.5
    assert forgery.audit() == 1


@pytest.mark.parametrize("part", range(4))
def test_each_part_of_an_allowance_counts(part, tmp_path):
    small = np.array([[1e-3], [0], [0], [0], [0], [0]])
    net = two_classes(0.51, allowance=Allowance(*small))
    forgery = proved(net, sv.Box([0.2], [0.5]), tmp_path)
    forgery.network["layer0.allowance"][part] = (0.03, 0.02, 30, 20)[part]
    assert forgery.audit() == 1


@pytest.mark.parametrize("name", SMOOTH)
def test_an_enclosure_that_misses_its_function_proves_nothing(name, tmp_path):
    """Its pieces are lowered around the box, so that they alone would pass a lower threshold."""
    enclosure, top = enclosure_of(SMOOTH[name], 2.0**-16), SMOOTH[name](np.array(1.0))
    layers = sv.Layer([[1]], [0], enclosure), sv.Layer([[1]], [0])
    forgery = proved(sv.Network(layers, threshold=top + 1e-3), sv.Box([0.5], [1]), tmp_path)
    forgery.network["activation0.intercepts"][1:-1] -= 0.01
    forgery.network_header["threshold"] = top - 1e-3
    assert forgery.audit() == 1
    del forgery.network_header["smooth"]
    assert forgery.audit() == (name == "elu")  # whose last piece is the box's


def test_the_cast_of_the_box_counts(tmp_path):
    net = two_classes(np.float32(0.1), allowance=Allowance(*np.zeros((6, 1))))
    forgery = proved(net, sv.Box([0], [0.09]), tmp_path)
    forgery.members["upper"] = np.array([0.1])  # below the threshold, until it is cast
    assert forgery.audit() == 1


def test_the_rounding_in_a_sum_is_taken_against_the_proof(tmp_path):
    """In doubles, 1 + 2⁻⁶⁰ − 1 is 0."""
    hidden = sv.Layer([[1, 2.0**-60]], [-1], sv.steps([2.0**-61], [0, 1]))
    net = sv.Network([hidden, sv.Layer([[0], [1]], [0.5, 0])])
    forgery = proved(net, sv.Box([0, 1], [0.5, 1]), tmp_path)
    forgery.members["upper"] = np.ones(2)
    assert forgery.audit() == 1


def test_a_verifier_that_shifts_a_strict_row_by_its_whole_gap_is_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "rounded_up", float)
    net = sv.Network([sv.Layer([[1]], [0], sv.steps([0.9], [0, 1]))])
    violation = Violation([[1]], [-np.nextafter(1, 0)], [True])
    verdict = check(net, sv.Box([0], [1]), [violation], certificates=tmp_path)
    assert (verdict.status, audit(verdict.certificate)) == ("robust", 1)


def test_a_verifier_whose_grid_ends_short_of_a_black_pixel_is_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(Grid, "is_near", lambda grid, point, value: point == value)
    monkeypatch.setattr(Box, "cover", property(lambda box: np.array([box.lower, box.upper])))
    monkeypatch.setattr(Inquiry, "offer", lambda *_: None)
    net = sv.Network([sv.Layer([[1]], [0], sv.heaviside()), sv.Layer([[1], [0]], [0, 0.5])])
    box = sv.Box.around([33 / 255], 1, (0, 1), step=1 / 255)
    verdict = sv.verify(net, box, 0, certificates=tmp_path)
    assert (box.lower > 0, verdict.status, audit(verdict.certificate)) == (True, "robust", 1)


def first(rule, having=None, **changes):
    """Change the fields of a rule's first step, each by a function."""

    def forge(forgery):
        witness = forgery.of(rule, having)[0]
        witness |= {n: np.asarray(f(witness[n]), FIELDS[rule][n]) for n, f in changes.items()}

    return forge


def member(name, change, of="members"):
    return lambda forgery: getattr(forgery, of).update({name: change(getattr(forgery, of)[name])})


def without_the_last(rule):
    return lambda f: f.steps.pop(max(at for at, step in enumerate(f.steps) if step[0] == rule))


def with_a_sloped_piece(forgery):
    for name in (name for name in forgery.network if name.endswith(".slopes")):
        forgery.network[name] = np.append(1e-30, forgery.network[name][1:])


def with_no_survivor(forgery):
    witness = forgery.of("patterns", "parent")[0]
    witness |= {name: witness[name][:0] for name in ("parent", "inside")}


def named(functions):
    return lambda forgery: forgery.network_header.update(smooth=functions)


def with_a_line_as_sigmoid(forgery):
    named({0: "sigmoid"})(forgery)
    for part, values in ("breakpoints", []), ("slopes", [0.0]), ("intercepts", [0.0]):
        forgery.network[f"activation0.{part}"] = np.array(values)


def with_more_inputs(forgery):
    forgery.network_header["layers"][0]["shape"][1] = 10**12


# For each check: a family, what a forger does to its proof, and the exit code.
FORGERIES = {
    "it holds a NaN, an infinity or a negative allowance": [
        (wide, first("bound", "duals", duals=lambda duals: duals * np.nan), 2),
        (wide, member("upper", lambda upper: upper * np.inf), 2),
        (pixels, member("layer0.allowance", np.negative, "network"), 2),
    ],
    "its format is not": [(wide, lambda forgery: forgery.header.update(version=2), 2)],
    "it has a smooth function that this checker does not know": [(smooth, named({0: "sin"}), 2)],
    "it has too many smooth functions": [(smooth, named(dict.fromkeys(range(99), "exp")), 2)],
    "are too few or too many": [(five_layers, with_a_line_as_sigmoid, 2)],
    "its pieces do not end as": [(smooth, named({0: "tanh"}), 2)],
    "its pieces do not follow": [
        (smooth, member("activation1.breakpoints", lambda points: 10 * points, "network"), 2)
    ],
    "it ends in a smooth function": [(smooth, lambda f: f.network_header["layers"].pop(), 2)],
    "it has too many inputs": [(wide, with_more_inputs, 2)],
    "an activation's pieces are not in order": [
        (wide, member("activation0.breakpoints", np.flip, "network"), 2)
    ],
    "its label is no class": [(wide, lambda forgery: forgery.header.update(label=-1), 2)],
    "its box is empty, or its grid does not start in it": [
        (wide, member("upper", lambda upper: upper - 1), 2),
        (pixels, member("origin", lambda origin: origin + 1e20), 2),
    ],
    "has another type": [
        (
            five_layers,
            lambda f: f.of("split")[0].update(quantity=-1 + 0 * f.of("split")[0]["at"]),
            1,
        )
    ],
    "its bounds overflow": [(five_layers, member("upper", lambda upper: upper + 1e200), 1)],
    "a quadratic cut is indefinite": [(wide, first("bound", "norms", norms=lambda n: 0.98 * n), 1)],
    "its patterns are not of steps": [(two_steps, with_a_sloped_piece, 1)],
    "its patterns fix a neuron twice": [(two_steps, first("patterns", order=np.zeros_like), 1)],
    "a pattern has no node": [(two_steps, with_no_survivor, 1)],
    "its twins are not in order": [
        (twinned, first("twins", twin=np.zeros_like), 1),
        (twinned, first("twins", ratio=np.negative), 1),
        (twinned, first("twins", other=lambda other: other + 3), 1),
    ],
    "it combines hidden sums": [(quantized_ends, first("search", sources=lambda _: [3]), 1)],
    "a layer's outputs lie on no grid": [
        (quantized_ends, first("search", sources=lambda _: [2]), 1)
    ],
    "it closes a node that is not shown to be empty": [
        (five_layers, without_the_last("bound"), 1),
        (five_layers, lambda f: [w.update(slopes=-w["slopes"]) for w in f.of("forward")], 1),
        (convolved, lambda f: [w.update(duals=-w["duals"]) for w in f.of("bound")], 1),
    ],
    "its steps leave a violation open": [
        (five_layers, without_the_last("close"), 1),
        (whole_numbers, first("search", constants=lambda constants: constants - 3), 1),
        (wide, lambda forgery: forgery.steps.clear(), 1),
        (twinned, first("twins", planes=np.zeros_like), 1),
        (twinned, first("twins", twin=lambda twin: np.roll(twin, 1)), 1),
    ],
    "it derives the same limits too often": [
        (wide, lambda f: f.steps.extend([("substitute", f.of("substitute")[0])] * 1500), 1)
    ],
}
# For each limit: what lowers it, and a family that then passes it.
LIMITS = {
    "it is no file, or is larger than 2 GiB": ("files.MOST_BYTES", wide, 2),
    "it has too many patterns": ("patterns._MOST_VISITS", two_steps, 1),
    "it has too many open nodes": ("search._MOST_LIMITS", wide, 1),
}
OTHERS = (
    "it is about another network",
    "it unpacks to too much",
    "a step is too large",
    "its convolutions have",
    "its order is not",  # in tests/questions/test_two_models.py
)


def test_each_check_has_a_case_here():
    calls = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))]
    checks = [
        ast.unparse(c.args[1])
        for c in calls
        if isinstance(c, ast.Call) and ast.unparse(c.func) == "require"
    ]
    known = [*FORGERIES, *LIMITS, *OTHERS]
    assert sorted(next(k for k in known if k in check) for check in checks) == sorted(known)


@pytest.mark.parametrize(
    ("complaint", "family", "forge", "code"),
    [(complaint, *case) for complaint, cases in FORGERIES.items() for case in cases],
)
def test_a_forgery_is_refused_for_its_cause(complaint, family, forge, code, proof, capsys):
    forge(forgery := Forgery(proof(family, 1)[0]))
    assert forgery.audit() == code
    assert complaint in capsys.readouterr().err


@pytest.mark.parametrize("complaint", LIMITS)
def test_a_limit_is_kept(complaint, proof, monkeypatch, capsys):
    name, family, code = LIMITS[complaint]
    path = proof(family, 1)[0]
    monkeypatch.setattr(f"stairverify_audit.{name}", 1)
    assert audit(path) == code
    assert complaint in capsys.readouterr().err


def test_a_certificate_is_about_one_network(proof, capsys):
    forgery = Forgery(proof(wide, 1)[0])
    assert forgery.audit() == 0
    forgery.network_header["note"] = "harmless"
    assert forgery.audit(signed=False) == 1
    assert OTHERS[0] in capsys.readouterr().err


def test_a_small_file_cannot_ask_for_much_memory(proof, tmp_path, capsys):
    path = proof(wide, 1)[0]
    with zipfile.ZipFile(bomb := tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.npy", bytes(2**25))
    assert audit(bomb, path.with_name("network.npz")) == 2
    forgery = Forgery(path)
    forgery.of("close")[0]["node"] = forgery.of("close")[0]["node"].repeat(10**6)
    assert forgery.audit() == 1
    forgery = Forgery(path)
    forgery.network_header["layers"][0]["convolution"] = {"strides": [1], "dilations": [1]}
    forgery.network |= {"layer0.kernel": np.zeros((1, 1, 10**4)), "layer0.bias": np.zeros(10**4)}
    assert forgery.audit() == 2
    complaints = capsys.readouterr().err
    assert all(complaint in complaints for complaint in OTHERS[1:-1])


def test_damage_anywhere_in_a_file_gives_one_line(proof, tmp_path, capsys):
    path, rng = proof(convolved, 1)[0], np.random.default_rng(0)
    for original in path, path.with_name("network.npz"):
        content = original.read_bytes()
        for cut in rng.integers(len(content), size=10):
            for damaged in content[:cut], content[:cut] + content[cut + 7 :]:
                (tmp_path / "damaged.npz").write_bytes(damaged)
                files = [
                    tmp_path / "damaged.npz" if p == original else p
                    for p in (path, path.with_name("network.npz"))
                ]
                assert audit(*files) == 2
                assert capsys.readouterr().err.count("\n") == 1
    np.savez(tmp_path / "pickled.npz", header=np.array([print], dtype=object))
    for name in "pickled.npz", "missing.npz", ".":
        assert audit(tmp_path / name, path.with_name("network.npz")) == 2


def test_it_prints_each_statement_and_exits_with_the_worst_result(tmp_path, capsys):
    forgery = proved(two_classes(0.6), sv.Box([0], [0.5]), tmp_path)
    good = tmp_path / "good.npz"
    forgery.write()[0].rename(good)
    forgery.members["upper"] = np.ones(1)
    bad, network = forgery.write()
    capsys.readouterr()
    assert main([str(network), str(bad), str(network), str(good)]) == 1
    lines = capsys.readouterr().out.splitlines()
    statement = (
        "all over its box (1 of 1 values move, over at most {}), in real arithmetic, class 0 wins"
    )
    assert lines[1:] == [
        f"{bad}: NOT PROVED: {statement.format(1)}",
        f"{good}: holds: {statement.format(0.5)}",
    ]
    assert main([str(network), str(tmp_path / "missing"), str(bad)]) == 2
