"""Several networks, and conditions that relate inputs, against their models' own runtime."""

import itertools
import operator
import re
from fractions import Fraction

import numpy as np
import onnx
import pytest
from formats.onnx_models import make, run_onnxruntime

import stairverify as sv
from stairverify.formats.vnnlib.numbers import spelled
from stairverify_audit.__main__ import main as audit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RELATIONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne}
IDENTITY = sv.Network([sv.Layer([[1]], [0])])


@pytest.fixture
def model(tmp_path):
    numbers = itertools.count()

    def save(body, inputs=2, **options):
        path = tmp_path / f"{next(numbers)}.onnx"
        onnx.save(make([1, inputs], body, **options), path)
        return path

    return save


@pytest.fixture
def check(tmp_path):
    def decide(declarations, first, *assertions, limit=60, **options):
        text = declarations + "".join(f"(assert {each})" for each in assertions)
        (tmp_path / "p.vnnlib").write_text(text)
        return sv.check_property(first, tmp_path / "p.vnnlib", limit, **options)

    return decide


def scalars(inputs, outputs):
    sizes = ("X", inputs), ("Y", outputs)
    return "".join(f"(declare-const {v}_{at} Real)" for v, size in sizes for at in range(size))


def pair(likeness="(equal-to f)", types=("float32", "float32"), inputs=2, outputs=1, gives="real"):
    return "(vnnlib-version <2.0>)" + "".join(
        f"(declare-network {name} {like} (declare-input {x} {element} [{inputs}])"
        f"(declare-output {y} {gives} [{outputs}]))"
        for (name, x, y), like, element in zip(["fAB", "gCD"], ["", likeness], types, strict=True)
    )


def printed(answer):
    """Each variable's value in the witness, read exactly."""
    values, text = {}, re.sub(r"\(/ (\S+)\.0 (\S+)\.0\)", r"\1/\2", answer.assignment)
    for name, numbers in re.findall(r"^(\w+) \w+ \[\d+\]\n([-\d./\n]+)", text, re.M):
        values |= {f"{name}[{at}]": number for at, number in enumerate(numbers.split())}
    values |= dict(re.findall(r"\(([XY]_\d+) ([-\d./]+)\)", text))
    return {name: Fraction(number) for name, number in values.items()}


def whole_body(g, x):
    weights = [g.rng.integers(-3, 4, shape).astype(np.float32) for shape in [(2, 4), 4, (4, 1)]]
    hidden = g.Relu(g.Add(g.MatMul(g.Cast(x, to=1), weights[0]), weights[1]))
    return g.MatMul(hidden, weights[2])


def float_body(g, x):
    return g.MatMul(g.Relu(g.Add(g.MatMul(x, g.normal(2, 6)), g.normal(6))), g.normal(6, 1))


def random_condition(rng, names):
    """Its text, and its truth as a function of the variables by name."""
    chosen = rng.choice(names, min(rng.choice([2, 2, 3]), len(names)), replace=False).tolist()
    weights = rng.choice([-2, -1, 0.5, 1, 3], len(chosen)).tolist()
    if rng.random() < 0.6:
        chosen, weights = chosen[:2], [1, -1]
    relation, bound = rng.choice(list(RELATIONS), p=[0.25, 0.3, 0.35, 0.1]), rng.integers(-2, 3)
    terms = " ".join(f"(* {w} {name})" for w, name in zip(weights, chosen, strict=True))

    def holds(values):
        total = sum(w * values[name] for w, name in zip(weights, chosen, strict=True))
        return RELATIONS[relation](total, bound)

    return f"({relation} (+ {terms}) {bound})", holds


def random_claim(rng, names):
    (left, f), (right, g) = (random_condition(rng, names) for _ in range(2))
    return (left, f) if rng.random() < 0.7 else (f"(or {left} {right})", lambda v: f(v) | g(v))


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
@pytest.mark.parametrize("kind", ["version 1", "equal", "different", "onnxruntime"])
def test_whole_inputs_against_enumeration(kind, seed, model, check):
    """The threshold is the largest value that there is, which must be reached and not passed."""
    rng, grid = np.random.default_rng(seed), np.array(list(np.ndindex(7, 7))) - 3
    first = model(whole_body, dtype=np.int8, seed=seed)
    second = first if kind in ("version 1", "equal") else model(whole_body, seed=seed + 9)
    floats = [model(whole_body, seed=seed + 9 * (path != first)) for path in (first, second)]
    outputs = [np.ravel(run_onnxruntime(path, grid)) for path in floats]
    if kind == "version 1":
        declarations, options, gain = scalars(2, 1), {}, ("Y_0", "X_1")
        values = {"X_0": grid[:, 0], "X_1": grid[:, 1], "Y_0": outputs[0]}
    else:
        declarations = pair("(equal-to f)" if kind == "equal" else "", ("int8", "int32"))
        options = {"networks": {"g": second}, "runtime": kind if kind == "onnxruntime" else None}
        (a, c), gain = np.indices((49, 49)).reshape(2, -1), ("B[0]", "D[0]")
        values = {f"{v}[{k}]": grid[at, k] for v, at in (("A", a), ("C", c)) for k in range(2)}
        values |= {"B[0]": outputs[0][a], "D[0]": outputs[1][c]}
    inputs = [name for name in values if name[0] in "XAC"]
    box, feasible = [f"(< -4 {name} 3.5)" for name in inputs], 0
    for _ in range(12 if seed else 4):
        claims = [random_claim(rng, inputs) for _ in range(rng.integers(1, len(inputs)))]
        claims += [random_claim(rng, list(values))] * (rng.random() < 0.3)
        meets = np.all([holds(values) for _, holds in claims], axis=0)
        best = (values[gain[0]] - values[gain[1]])[meets].max(initial=-999)
        question = declarations, first, *box, *(text for text, _ in claims)
        goal = f"(- {gain[0]} {gain[1]})"
        try:
            answer = check(*question, f"(>= {goal} {best + 0.5})", **options)
        except sv.InputError as error:
            assert "allows none" in str(error)  # noqa: PT017
            assert not meets.any()
            continue
        assert answer.status == "unsat", claims
        if meets.any():
            found = printed(check(*question, f"(>= {goal} {best})", **options))
            is_it = np.all([values[name] == float(found[name]) for name in values], axis=0)
            assert (meets & is_it).any(), claims
            assert found[gain[0]] - found[gain[1]] == best
            feasible += 1
    assert feasible >= 2


STEPS = np.linspace(-1, 1, 41)
REGIONS = {  # the assertions, their truth, and inputs that fill them
    "monotone": (
        ["(<= A[0] C[0] 1)", "(== A[1] C[1])"],
        lambda a, c: a[0] <= c[0] <= 1 and a[1] == c[1],
        [((p, q), (r, q)) for p in STEPS for q in STEPS for r in STEPS if p <= r],
    ),
    "global": (
        [f"(and (<= -0.1 (- C[{k}] A[{k}]) 0.1) (<= -1 C[{k}] 1))" for k in range(2)],
        lambda a, c: all(10 * abs(p - q) <= 1 >= abs(q) for p, q in zip(a, c, strict=True)),
        [
            ((p, q), np.clip([p + r, q + s], -1, 1))
            for p, q, r, s in itertools.product(STEPS, STEPS, [-0.1, 0, 0.1], [-0.1, 0, 0.1])
        ],
    ),
    "equations": (
        ["(== (+ A[0] (* 3 A[1])) 0.7)", "(== (+ C[0] C[1]) A[0])", "(== (- C[0] C[1]) A[1])"],
        lambda a, c: [10 * (a[0] + 3 * a[1]), c[0] + c[1], c[0] - c[1]] == [7, *a],
        [
            ((p, q), ((p + q) / 2, (p - q) / 2))
            for p, q in zip(STEPS, (0.7 - STEPS) / 3, strict=True)
        ],
    ),
    "triangle": (
        ["(< (+ A[0] A[1]) 0.3)", "(== C[0] A[1])", "(== C[1] A[0])"],
        lambda a, c: 10 * sum(a) < 3 and a == c[::-1],
        [((p, q), (q, p)) for p in STEPS for q in STEPS if p + q < 0.301],
    ),
}


@pytest.mark.parametrize("element", ["real", "float32"])
@pytest.mark.parametrize("thorough", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("region", REGIONS)
def test_real_inputs_against_dense_samples(region, element, thorough, model, check, tmp_path):
    claims, holds, samples = REGIONS[region]
    if region == "equations":  # the second network's inputs have bounds only through elimination
        claims = [*claims, "(<= -2 C[0] 2)"]
    path, samples = model(float_body, seed=3), np.array(samples)
    net = sv.load(path)
    best = (net(samples[:, 0]) - net(samples[:, 1])).max()
    assert best > 0.1
    declarations = pair(types=[element] * 2, gives=element)
    question = declarations, path, "(<= -1 A[0] 1)", "(<= -1 A[1] 1)", *claims
    answer = check(*question, f"(>= (- B[0] D[0]) {0.99 * best})")
    found = printed(answer)
    a, c = ([found[f"{name}[{k}]"] for k in range(2)] for name in "AC")
    assert holds(a, c)
    assert max(map(abs, a)) <= 1
    assert found["B[0]"] - found["D[0]"] >= 0.99 * best
    assert answer.inputs.tolist() == list(map(float, a + c))
    assert answer.outputs.tolist() == np.ravel(run_onnxruntime(path, np.float64([a, c]))).tolist()
    folder = tmp_path / "proofs"
    answer = check(
        *question, f"(>= (- B[0] D[0]) {(1.1 if thorough else 2) * best})", certificates=folder
    )
    assert (answer.status, len(answer.certificates)) == ("unsat", 1)
    assert not audit([str(folder / "network.npz"), *map(str, answer.certificates)])


def test_an_autoencoders_largest_error(model, check):
    def body(g, x):
        return g.MatMul(g.Relu(g.MatMul(x, g.normal(3, 2))), g.normal(2, 3))

    path, corners = model(body, 3), np.array(list(np.ndindex(11, 11, 11))) / 10
    worst = np.abs(np.reshape(run_onnxruntime(path, corners), (-1, 3)) - corners).max()
    for share, status in (0.999, "sat"), (1.05, "unsat"):
        errors = (
            f"(> (- {a}_{k} {b}_{k}) {share * worst})" for k in range(3) for a, b in ["XY", "YX"]
        )
        box = (f"(<= 0 X_{k} 1)" for k in range(3))
        assert check(scalars(3, 3), path, *box, f"(or {' '.join(errors)})").status == status


def test_a_condition_is_about_the_input_before_its_cast(model, check):
    path = model(lambda g, x: g.Relu(x), 1)
    assert Fraction(float(np.float32(0.1))) > Fraction("0.1000000014")
    question = scalars(1, 1), path, "(= X_0 0.1)"
    assert check(*question, "(>= (- Y_0 X_0) 0.0000000014)").status == "sat"
    assert check(*question, "(>= (- Y_0 X_0) 0.0000000014)", arithmetic="real").status == "unsat"
    assert check(*question, "(>= (- Y_0 X_0) 0.000001)").status == "unsat"
    single = "(declare-network f (declare-input X float32 [])(declare-output Y float32 []))"
    assert check(single, path, "(= X 0.1)", "(> Y X)").status != "sat"


def test_two_inputs_in_strict_order_may_be_cast_to_one(model, check):
    path = model(lambda g, x: g.Floor(x), 1)
    claims = "(<= 0 A[0])", "(< A[0] C[0])", "(<= C[0] 1)", "(>= B[0] 1)"
    assert check(pair(types=["real"] * 2, inputs=1), path, *claims).status == "sat"
    assert check(pair(inputs=1), path, *claims).status != "sat"


def test_equal_inputs_of_models_that_differ_in_type(model, check):
    double, single = (model(lambda g, x: g.Relu(x), 1, dtype=t) for t in (np.float64, np.float32))
    question = pair("", ["real"] * 2, 1), double, "(== A[0] 0.1)", "(== A[0] C[0])"
    assert check(*question, "(> (- D[0] B[0]) 1e-9)", networks={"g": single}).status == "sat"
    question = *question[:2], "(<= 1 A[0] 2)", question[3]
    assert check(*question, "(> (- D[0] B[0]) 5e-8)", networks={"g": single}).status != "unsat"
    assert check(*question, "(> (- D[0] B[0]) 1e-6)", networks={"g": single}).status == "unsat"


def test_version_2_computes_a_relation_in_its_type(check):
    assert np.float32(2**24) + np.float32(1) <= np.float32(2**24)
    claims = "(== A[0] 16777216)", "(<= -1 C[0] 1)", "(<= (+ A[0] C[0] 0) 16777216)", "(> D[0] 0.5)"
    assert check(pair(inputs=1), IDENTITY, *claims).status == "unknown"
    assert check(pair(types=["real"] * 2, inputs=1), IDENTITY, *claims).status == "unsat"


def test_a_model_against_itself_in_real_arithmetic(model, check):
    same = [f"(and (<= -9 A[{k}] 9) (== A[{k}] C[{k}]))" for k in range(2)]
    question = pair(), model(float_body), *same
    assert check(*question, "(!= B[0] D[0])", arithmetic="real").status == "unsat"
    assert check(*question, "(== B[0] D[0])", arithmetic="real").status == "sat"


def test_relations_that_nothing_meets(check):
    net, box = sv.Network([sv.Layer([[1, 1]], [0])]), ("(<= 0 X_0 1)", "(<= 0 X_1 1)", "(> Y_0 -9)")
    for claims in [
        ["(> (+ X_0 X_1) 3)"],
        ["(= (- X_0 X_1) 0.1)", "(= (- X_0 X_1) 0.2)"],
        ["(= (+ X_0 X_1) 1)", "(= X_0 X_1)", "(= (+ X_0 (* 2 X_1)) 1.6)"],
    ]:
        assert check(scalars(2, 1), net, *box, *claims).status == "unsat"
    answer = check(scalars(2, 1), net, *box, "(= (+ X_0 X_1) 1)", "(= X_0 (* 2 X_1))")
    assert [3 * printed(answer)[name] for name in ("X_0", "X_1")] == [2, 1]


def test_conditions_within_a_softmax_and_between_two(model, check):
    path = model(lambda g, x: g.Softmax(x))
    near = [f"(<= -0.1 (- C[{k}] A[{k}]) 0.1)" for k in range(2)]
    question = pair(outputs=2), path, "(<= 0 A[0] 1)", *near
    flips = "(> B[0] B[1])", "(>= D[1] D[0])"
    assert check(*question, "(<= -1 A[1] -0.25)", *flips).status == "unsat"
    found = printed(check(*question, "(<= -1 A[1] -0.15)", *flips))
    assert found["B[0]"] > found["B[1]"]
    assert found["D[1]"] >= found["D[0]"]
    # The steepest slope of either probability is a quarter.
    assert check(*question, "(== A[1] 0)", "(> (- B[0] D[0]) 0.049)").status == "sat"
    assert check(*question, "(== A[1] 0)", "(> (- B[0] D[0]) 0.06)").status == "unsat"


def test_several_tensors_are_the_flat_input_and_output_in_parts(check):
    tensors = "(declare-input P int8 [1])(declare-input Q float32 [2])"
    tensors += "(declare-output R real [1])(declare-output S real [1])"
    net = sv.Network([sv.Layer([[1, 0, 0], [0, 1, 10]], [0, 0])])
    question = f"(declare-network f {tensors})", net, "(<= 0 P[0] 2.5)", "(<= 0 Q[0] Q[1] 0.5)"
    assert check(*question, "(> R[0] 2.1)").status == "unsat"
    answer = check(*question, "(> R[0] 1.1)", "(>= S[0] 5.5)")
    assert printed(answer) == {"P[0]": 2, "Q[0]": 0.5, "Q[1]": 0.5, "R[0]": 2, "S[0]": 5.5}


@pytest.mark.parametrize(
    ("message", "likeness", "networks"),
    [
        ("give it with --network g=FILE", "(isomorphic-to f)", None),
        ("given for 'h', but it declares f, g", "", {"h": IDENTITY}),
        ("g is equal-to f, so it cannot have another", "(equal-to f)", {"g": "other.onnx"}),
        ("f is the first network, so", "(equal-to f)", {"f": "other.onnx"}),
        ("network g declares 1 inputs and 1", "", {"g": sv.Network([sv.Layer([[1, 1]], [0])])}),
        ("must map names to models", "", [IDENTITY]),
    ],
)
def test_models_that_do_not_fit_the_networks(message, likeness, networks, check):
    with pytest.raises(sv.InputError, match=message):
        check(
            pair(likeness, inputs=1),
            IDENTITY,
            "(<= 0 A[0] C[0] 1)",
            "(> B[0] D[0])",
            networks=networks,
        )


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
@pytest.mark.parametrize("element", ["real", "float32"])
def test_a_planted_witness_on_every_bound_is_never_refuted(element, seed, model, check):
    """Each constant is its term's value at one input: exactly, or as float32 computes it."""
    rng, path, statuses = np.random.default_rng(seed), model(lambda g, x: g.Relu(x)), []
    number = Fraction if element == "real" else np.float32
    inputs, outputs = ["A[0]", "A[1]", "C[0]", "C[1]"], ["B[0]", "B[1]", "D[0]", "D[1]"]

    def written(value):
        return spelled(Fraction(value if element == "real" else float(value)))

    for _ in range(60 if seed else 12):
        x = [number(f"{value:.2f}") for value in rng.choice(rng.uniform(0.1, 9, 3), 4)]
        y = [number(float(np.float32(float(value)))) for value in x]
        values, claims = dict(zip(inputs + outputs, x + y, strict=True)), []
        for name in inputs:
            ends = (values[name] + number(rng.choice(["0", s + "1e-7", s + "1"])) for s in "-+")
            claims.append("(<= {1} {0} {2})".format(name, *map(written, ends)))
        for names in [inputs] * rng.integers(1, 4) + [outputs[:3] + inputs[3:], list(values)]:
            (a, b), weight = (
                rng.choice(names, 2, replace=False),
                rng.choice(["1", "1", "0.3", "-2"]),
            )
            relation = rng.choice(["<=", ">=", "=="][: 2 + (names is inputs)])
            term = f"(- {a} {b})" if weight == "1" else f"(- {a} (* {weight} {b}))"
            claims.append(f"({relation} {term} {written(values[a] - number(weight) * values[b])})")
        declarations = pair(types=[element] * 2, outputs=2, gives=element)
        try:
            statuses.append(check(declarations, path, *claims, "(> B[0] 0)", limit=1).status)
        except sv.InputError as error:
            assert element == "float32"
            assert "only rounding" in str(error)  # noqa: PT017
        assert "unsat" not in statuses, claims
    assert "sat" in statuses
