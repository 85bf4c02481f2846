import functools
import gzip
import operator
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import stairverify as sv
from stairverify.formats.vnnlib.reader import parse_vnnlib, read_vnnlib

DECLARATIONS = "".join(f"(declare-const {name} Real)" for name in ("X_0", "X_1", "Y_0", "Y_1"))
BOX = "(assert (<= -2 X_0 2))(assert (>= X_1 -2))(assert (>= 2 X_1))"
NETWORK = "(declare-network f (declare-input in float32 [1,2, 3])(declare-output out real []))"
RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
}


def is_satisfied(spec, x, y):
    return any(x in case.box and v.holds(y) for case in spec.cases for v in case.violations)


def random_formula(rng, depth):
    """Its text, and its truth as a function of x and y."""
    if depth == 0:
        name = rng.choice(list(RELATIONS))
        at, (a, b, c) = rng.integers(2), rng.choice([-2, -1, 1, 2], 3)
        holds = RELATIONS[name]
        if rng.random() < 0.4:
            return f"({name} (* X_{at} {a}) {c})", lambda x, y: holds(a * x[at], c)
        text = f"({name} (- (/ Y_0 {a}) {c}) (+ (* {b} Y_1) (- 1)))"
        return text, lambda x, y: holds(y[0] / a - c, b * y[1] - 1)
    (left, f), (right, g) = (random_formula(rng, rng.integers(depth)) for _ in range(2))
    return [
        (f"(and {left}{right})", lambda x, y: f(x, y) and g(x, y)),
        (f"(or {left} {right})", lambda x, y: f(x, y) or g(x, y)),
        (f"(=> {left} {right})", lambda x, y: not f(x, y) or g(x, y)),
        (f"(not (or {left} {right}))", lambda x, y: not (f(x, y) or g(x, y))),
    ][rng.integers(4)]


def test_random_formulas_keep_their_truth_on_a_grid_full_of_ties():
    rng, truths = np.random.default_rng(0), []
    for _ in range(150):
        formulas = [random_formula(rng, 3) for _ in range(2)]
        asserted = "".join(f"(assert {text})" for text, _ in formulas)
        points = rng.integers(-4, 5, (30, 2, 2)) / 2
        expected = [all(f(x, y) for _, f in formulas) for x, y in points]
        try:
            spec = parse_vnnlib(f"{DECLARATIONS}{asserted}{BOX}(assert (<= Y_0 9))")
        except sv.InputError as error:
            assert "box is empty" in str(error)  # noqa: PT017
            assert not any(expected)
        else:
            assert [is_satisfied(spec, x, y) for x, y in points] == expected
        truths += expected
    assert 0.1 < np.mean(truths) < 0.9


def test_an_assertion_after_an_or_binds_every_branch():
    spec = parse_vnnlib(
        f"""{DECLARATIONS}
        (assert (or (and (>= X_0 0) (<= X_0 1)) (and (>= X_0 2) (<= X_0 3)) (>= X_0 7)))
        (assert (or (>= Y_0 1) (>= Y_1 1)))
        (assert (<= X_0 2.5))(assert (= X_1 125e-3))(assert (<= Y_0 Y_1))"""
    )
    boxes = [(case.box.lower.tolist(), case.box.upper.tolist()) for case in spec.cases]
    assert boxes == [([0, 0.125], [1, 0.125]), ([2, 0.125], [2.5, 0.125])]
    assert [[len(v.offsets) for v in case.violations] for case in spec.cases] == [[2, 2], [2, 2]]


def test_a_narrow_interval_keeps_its_width():
    spec = parse_vnnlib(
        f"{DECLARATIONS}{BOX}(assert (<= 1 X_0 1.000000000001))(assert (< Y_0 Y_1))"
    )
    assert (spec.cases[0].box.lower[0], spec.cases[0].box.upper[0]) == (1, 1.000000000001)


def test_a_proofs_box_is_the_least_that_holds_the_exact_one():
    rng = np.random.default_rng(0)
    for a, b, c in rng.integers(1, 99, (200, 3)):
        bounds = f"(assert (<= (- {a}e-1 {b}e-1) (* {c} X_0) (+ {a}e-1 {b}e-1)))(assert (= X_1 0))"
        (case,) = parse_vnnlib(f"{DECLARATIONS}{bounds}(assert (>= Y_0 (/ {a} {c})))").cases
        rounded = case.box.lower[0], -case.box.upper[0], -case.violations[0].offsets[0]
        for double, ratio in zip(rounded, [(a - b, 10 * c), (-a - b, 10 * c), (a, c)], strict=True):
            exact = Fraction(*map(int, ratio))
            assert Fraction(double) <= exact < Fraction(np.nextafter(double, np.inf))


def test_coefficients_are_scaled_to_doubles_or_else_paid_for():
    (case,) = parse_vnnlib(f"{DECLARATIONS}{BOX}(assert (>= (* 0.1 Y_0) (* 0.3 Y_1)))").cases
    assert case.violations[0].holds(np.array([3.0, 1]))
    assert case.violations[0].margin(np.array([3.0, 1])) == 0

    weight = Fraction("0.30000000000000000000001")
    text = (
        f"{DECLARATIONS}{BOX}(assert (>= (* (/ {weight.numerator} {weight.denominator}) Y_0) Y_1))"
    )
    (violation,) = parse_vnnlib(text).cases[0].covering(lambda: np.full(2, 1e6))
    (a, b), offset = map(Fraction, violation.coefficients[0]), Fraction(violation.offsets[0])
    for y in (10**6, -(10**6)):
        assert 0 <= a * y + b * weight * y + offset < 1e-9


def tensor_property(more="(assert (!= out 0.25))", declaration=NETWORK):
    names = (f"in[0,{row}, {column}]" for row in range(2) for column in range(3))
    bounds = "".join(f"(assert (== {name} {value}.0))" for value, name in enumerate(names))
    return parse_vnnlib(f"(vnnlib-version <2.0>)\n{declaration}{bounds}{more}")


def test_version_2_counts_a_tensors_elements_in_c_order():
    spec = tensor_property()
    assert (spec.inputs, spec.outputs) == (6, 1)
    truths = [is_satisfied(spec, np.arange(6.0), np.array([y])) for y in (0, 0.25, 1)]
    assert truths == [True, False, True]


def test_a_typed_query_also_covers_its_constants_in_that_type():
    typed = tensor_property("(assert (<= out 0.1))", NETWORK.replace("real", "float32"))
    single = np.float64([np.float32(0.1)])
    assert is_satisfied(typed, np.arange(6.0), single)
    assert not is_satisfied(tensor_property("(assert (<= out 0.1))"), np.arange(6.0), single)


def second(likeness, shape="[1,2,3]"):
    return f"(declare-network g {likeness}(declare-input C real {shape})(declare-output D real []))"


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("network f is declared twice", {"more": NETWORK}),
        ("g is equal-to h, which is not declared", {"more": second("(equal-to h)")}),
        ("differ in number or shape", {"more": second("(isomorphic-to f)", "[6]")}),
        ("not several", {"more": second("(equal-to f)(isomorphic-to f)")}),
        (r"C\[0,0,0\] has no lower bound", {"more": second("") + "(assert (> D 0))"}),
        ("not one element of a tensor of shape", {"more": "(assert (> in[0,2,0] 0))"}),
        ("not one element", {"more": "(assert (> in[1] 0))"}),
        ("neither a number", {"more": "(assert (> in[0,0,-1] 0))"}),
        (r"in\[1,0,0\] has no lower bound", {"declaration": NETWORK.replace("[1,", "[2,")}),
        ("limit of", {"declaration": NETWORK.replace("[1,", "[999999999,")}),
        ("'string' is not a type", {"declaration": NETWORK.replace("real", "string")}),
        (
            "needs a declare-input and a declare-output",
            {"declaration": NETWORK.replace("-output", "-input")},
        ),
        ("make that tensor the output", {"declaration": NETWORK.replace("-output", "-hidden")}),
        ("in is declared twice", {"declaration": NETWORK.replace(" out ", " in ")}),
    ],
)
def test_version_2_refusals(message, change):
    with pytest.raises(sv.InputError, match=message):
        tensor_property(**change)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_comments_and_gzip(encoding, line_end, tmp_path):
    lines = ["; café (assert", DECLARATIONS, "", BOX, "(assert (>= Y_1 0.25)) ; why", "(check-sat)"]
    path = tmp_path / "P.VNNLIB.GZ"
    path.write_bytes(gzip.compress(line_end.join(lines).encode(encoding)))
    (case,) = read_vnnlib(path).cases
    assert (case.box.upper.tolist(), case.violations[0].offsets.tolist()) == ([2, 2], [-0.25])


REFUSED = {
    "line 2: '\\(' is never closed": f"{BOX}\n(assert (>= Y_0 1)",
    "expected '\\(' but found '\\)'": f"{BOX}(assert (>= Y_0 1)))",
    "no condition on the outputs": BOX,
    "X_1 has no upper bound": "(assert (and (<= 0 X_0 1) (>= X_1 0) (>= Y_0 0)))",
    "box is empty: X_0 has bounds 3.0 > 2.0": f"{BOX}(assert (>= X_0 3))(assert (>= Y_0 0))",
    "'0,5' is neither a number": f"{BOX}(assert (>= Y_0 0,5))",
    "'nan' is neither a number": f"{BOX}(assert (>= Y_0 nan))",
    "'Y_2' is neither a number": f"{BOX}(assert (>= Y_2 0))",
    "too large": f"{BOX}(assert (>= Y_0 1e999))",
    "is not linear": f"{BOX}(assert (>= (* Y_0 Y_1) 0))",
    "divides by zero": f"{BOX}(assert (>= (/ Y_0 0) 0))",
    "expected a comparison": f"{BOX}(assert (xor (>= Y_0 0) (>= Y_1 0)))",
    "X_0 is declared twice": "(declare-const X_0 Real)",
    "X_2 is not declared": "(declare-const X_3 Real)",
    "not \\(declare-const X_2 Int\\)": "(declare-const X_2 Int)",
    "version <3.0>": "(vnnlib-version <3.0>)",
    "cannot be mixed": NETWORK,
    "exponent of 1e999999999 is too large": f"{BOX}(assert (>= Y_0 1e999999999))",
    "exponent of 1e-999999999 is too large": f"{BOX}(assert (>= Y_0 1e-999999999))",
    "limit of 1,200 characters": f"{BOX}(assert (>= Y_0 0.{'1' * 10**6}))",
    "too many digits": f"{BOX}(assert (>= Y_0 (* {'1.1e-999 ' * 10**4})))",
    "box is empty: X_0 has bounds 0.1 and 0.1": f"{BOX}(assert (< 0.1 X_0 0.1))(assert (> Y_0 0))",
    "X_1 has no lower bound": "(assert (<= 0 X_0 1))(assert (<= X_1 X_0))(assert (> Y_0 0))",
    "limit of 100 levels of nesting": "(assert " + "(not " * 10**5,
    "limit of 100,000 disjuncts": BOX + "(assert (or (>= Y_0 0) (>= Y_1 0)))" * 60,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal_names_the_cause(message):
    with pytest.raises(sv.InputError, match=message):
        parse_vnnlib(DECLARATIONS + REFUSED[message])


def random_term(rng, depth, names):
    """Its text, and a function of the variables and their type that computes it in some order."""
    if depth == 0 or rng.random() < 0.15:
        if names and rng.random() < 0.7:
            name = rng.choice(names)
            return name, lambda values, kind: values[name]
        text = rng.choice(["0", "0.18", "1.18", "-0.7", "2", "0.5", "3", "-1", "41.3", "1e-3"])
        return text, lambda values, kind: kind(text)
    sign, count = rng.choice(list("++--**/")), rng.integers(1, 4)
    parts = [random_term(rng, depth - 1, names if sign in "+-" else []) for _ in range(count)]
    parts[0] = random_term(rng, depth - 1, names)
    order = rng.permutation(count) if sign in "+*" else range(count)
    combine = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}[sign]

    def compute(values, kind):
        operands = [parts[at][1](values, kind) for at in order]
        return -operands[0] if (sign, count) == ("-", 1) else functools.reduce(combine, operands)

    return f"({sign} {' '.join(text for text, _ in parts)})", compute


@pytest.mark.parametrize("kind", [np.float16, np.float32])
@pytest.mark.parametrize("names", [["X"], ["Y[0]"], ["Y[0]", "Y[1]"]])
def test_a_proof_covers_terms_as_their_type_computes_them(kind, names):
    rng, element, only_in_type = np.random.default_rng(0), kind.__name__, 0
    network = f"(declare-network f (declare-input X {element} [])(declare-output Y {element} [2]))"
    for _ in range(300):
        (left, f), (right, g) = (random_term(rng, rng.integers(3), names) for _ in range(2))
        relation = rng.choice([">", ">="])
        claims = f"(assert (<= -99 X 99))(assert (< Y[1] 999))(assert ({relation} {left} {right}))"
        values = {name: kind(rng.normal()) for name in ("X", "Y[0]", "Y[1]")}
        try:
            (case,) = parse_vnnlib(network + claims).cases
            (violation,) = case.covering(lambda: np.full(2, 99.0))
            exact = {name: Fraction(float(value)) for name, value in values.items()}
            ends = [exact | {names[0]: Fraction(end)} for end in (0, 1)]
            at_0, at_1 = (f(end, Fraction) - g(end, Fraction) for end in ends)
            root = float(at_0 / (at_0 - at_1))
        except (sv.InputError, ZeroDivisionError):
            continue
        for nudge in range(-8, 9) if abs(root) < 90 else ():
            values[names[0]] = near = kind(root + nudge * np.spacing(kind(root)))
            with np.errstate(all="ignore"):
                holds = RELATIONS[relation](f(values, kind), g(values, kind))
            x, *y = map(float, values.values())
            assert not holds or (np.array([x]) in case.box and violation.holds(np.array(y))), claims
            only_in_type += holds and at_0 + Fraction(float(near)) * (at_1 - at_0) < 0
    assert only_in_type > 20


@pytest.mark.parametrize(
    "claim",
    [
        "(> Y[0] Y[1])",
        "(>= (- Y[0] Y[1]) 0.0)",
        "(> (- Y[0] Y[1]) 0.25)",
        "(<= (+ (* 2 Y[0]) (* -1.0 Y[1])) 0)",
        "(>= Y[0] (- (+ 0.5 0.25)))",
        "(and (< 0.25 (* 2 X) 1) (> Y[0] 0))",
    ],
)
def test_what_rounding_cannot_change_stays_exact(claim):
    def covering(element):
        tensors = f"(declare-input X float32 [])(declare-output Y {element} [2])"
        text = f"(declare-network f {tensors})(assert (<= 0 X 1))(assert {claim})"
        (case,) = parse_vnnlib(text).cases
        (v,) = case.covering(lambda: np.full(2, 99.0))
        assert (
            0
            <= case.box.lower[0]
            < case.box.upper[0]
            in (1, np.nextafter(np.float32(0.5), 0, dtype="f"))
        )
        return v.coefficients.tolist(), v.offsets.tolist(), v.strict.tolist()

    assert covering("float32") == covering("real")


@pytest.mark.parametrize(
    ("message", "claim"),
    [
        ("may overflow", "(> (* 0.001 (* 1000 Y[0])) 100)"),
        ("may overflow", "(> (- (* 1000 Y[0]) (* 1000 Y[1])) 1)"),
        ("may overflow or cancel", "(> (- (* 1001 X) (* 1000 X)) 0.5)"),
        ("cancel but for rounding", "(or (> (- (+ Y[0] 0.1) Y[0]) 0.1) (> Y[0] 0))"),
        ("only rounding to float16", "(or (< X 0.1) (<= 0.50001 X 0.5))"),
    ],
)
def test_what_a_type_changes_beyond_rounding_is_refused(message, claim):
    network = "(declare-network f (declare-input X float16 [])(declare-output Y float16 [2]))"
    text = f"{network}(assert (<= 0 X 1))(assert (> Y[1] 0))(assert {claim})"
    with pytest.raises(sv.InputError, match=message):
        parse_vnnlib(text).cases[0].covering(lambda: np.full(2, 99.0))


def test_relations_give_an_input_the_bounds_that_it_lacks():
    names = "".join(f"(declare-const X_{at} Real)" for at in range(9)) + "(declare-const Y_0 Real)"
    chain = "".join(f"(assert (<= (+ X_{at} 1) X_{at + 1}))" for at in range(8))
    text = f"{names}{chain}(assert (<= 0 X_0))(assert (<= (* 2 X_8) 21))(assert (> Y_0 0))"
    (case,) = parse_vnnlib(text).cases
    assert case.box.lower.tolist() == list(range(9))
    assert case.box.upper.tolist() == [at + 2.5 for at in range(9)]


@pytest.mark.parametrize("own", ["", "(assert (<= -900 C 900))"])
def test_implied_bounds_cover_every_number_that_the_type_lets_through(own):
    rng, only_in_type = np.random.default_rng(0), 0
    tensors = "(declare-input A float16 [])(declare-input C float16 [])(declare-output Y real [])"
    every = np.arange(2**16, dtype=np.uint16).view(np.float16)
    every = every[np.abs(every) <= 900]
    for _ in range(40):
        a, weight, low, width = (f"{number:.3f}" for number in rng.uniform(0.1, 9, 4))
        relation, high = rng.choice(["<", "<="]), str(Decimal(low) + Decimal(width))
        claims = f"(assert (= A {a}))(assert ({relation} {low} (- (* {weight} C) A) {high}))"
        text = f"(declare-network f {tensors}){own}{claims}(assert (> Y 0))"
        (case,), holds = parse_vnnlib(text).cases, RELATIONS[relation]
        term = np.float16(weight) * every - np.float16(a)
        passing = every[holds(np.float16(low), term) & holds(term, np.float16(high))].astype(float)
        exact = [(float(end) + float(a)) / float(weight) for end in (low, high)]
        assert 0.98 * exact[0] - 0.02 < case.box.lower[1] <= passing.min()
        assert passing.max() <= case.box.upper[1] < 1.02 * exact[1] + 0.02
        only_in_type += passing.min() < exact[0] or passing.max() > exact[1]
    assert only_in_type > 5
