"""Properties whose answers hang on the last digit, on a tie or on a type."""

import re
from fractions import Fraction

import numpy as np
import onnx
import pytest
from formats.onnx_models import make, run_onnxruntime, save

import stairverify as sv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

IDENTITY = sv.Network([sv.Layer([[1]], [0])])


@pytest.fixture
def check(tmp_path):
    def decide(model, *assertions, inputs=1, outputs=1, declarations=None, **options):
        names = [f"{v}_{at}" for v, size in (("X", inputs), ("Y", outputs)) for at in range(size)]
        text = declarations or "".join(f"(declare-const {name} Real)" for name in names)
        (tmp_path / "p.vnnlib").write_text(text + "".join(f"(assert {a})" for a in assertions))
        return sv.check_property(model, tmp_path / "p.vnnlib", **options)

    return decide


def printed(answer):
    """The witness's numbers, read exactly."""
    entries = re.findall(r"\([XY]_\d+ (?:\(/ (\S+) (\S+)\)|(\S+?))\)", str(answer))
    return [Fraction(plain or above) / Fraction(below or 1) for above, below, plain in entries]


def test_a_bound_that_is_computed_is_exact(check, tmp_path):
    model = save(tmp_path, [1, 1], lambda g, x: g.Round(x))
    # In doubles the difference is a little above 2.5, which rounds up.
    for arithmetic in ("runtime", "real"):
        answer = check(model, "(<= (- 4.4 1.9) X_0 3)", "(<= Y_0 2)", arithmetic=arithmetic)
        assert (str(answer), answer.arithmetic) == ("sat\n((X_0 2.5)\n (Y_0 2.0))", arithmetic)


@pytest.mark.parametrize(
    ("bounds", "admits"),
    [
        ("(= X_0 0.1)", lambda x: x == Fraction(1, 10)),
        ("(= (* 3 X_0) 1)", lambda x: x == Fraction(1, 3)),
        ("(= X_0 0.10000000000000000001)", lambda x: x == Fraction("0.10000000000000000001")),
        ("(< 1 X_0 1.00000000000000000002)", lambda x: 1 < x < Fraction("1.00000000000000000002")),
        ("(< 0.1 X_0 0.10000000000000001)", lambda x: 1 < 10 * x < Fraction("1.0000000000000001")),
        ("(< 0 X_0 1e-320)", lambda x: 0 < x < Fraction("1e-320")),
    ],
)
def test_the_printed_input_meets_the_property_and_is_the_one_that_was_run(bounds, admits, check):
    answer = check(IDENTITY, bounds, "(>= Y_0 0)")
    x, y = printed(answer)
    assert admits(x)
    assert float(x) == float(y) == answer.inputs[0] == answer.outputs[0]


def test_a_witness_on_a_bound_is_not_left_outside_it(check):
    for tenths in range(1, 10):
        answer = check(IDENTITY, f"(<= 0 X_0 0.{tenths})", f"(>= Y_0 0.{tenths - 1}99999999999999)")
        x, y = printed(answer)
        assert x <= Fraction(tenths, 10)
        assert y >= Fraction(f"0.{tenths - 1}99999999999999")


def test_outputs_are_compared_and_printed_exactly(check):
    def constant(level):
        return sv.Network([sv.Layer([[1]], [0], sv.steps([5], [level, 9]))])

    # As doubles, 0.1 is a little too large and 0.3 a little too small.
    assert printed(check(constant(0.1), "(<= 0 X_0 1)", "(> Y_0 0.1)"))[1] == Fraction(0.1)
    assert check(constant(0.3), "(<= 0 X_0 1)", "(>= Y_0 0.3)").status != "sat"
    assert check(constant(0.3), "(<= 0 X_0 1)", "(< Y_0 0.3)").status == "sat"


def test_a_strict_condition_that_only_equality_meets(check, tmp_path):
    model = save(tmp_path, [1, 1], lambda g, x: g.Relu(x))
    assert check(model, "(<= -2 X_0 3)", "(< Y_0 0)").status == "unsat"
    assert check(model, "(<= -2 X_0 3)", "(<= Y_0 0)").status == "sat"


@pytest.mark.parametrize("arithmetic", ["runtime", "real"])
@pytest.mark.parametrize("zero", [0.0, 0.125])
def test_a_piece_that_is_a_single_point(zero, arithmetic, check, tmp_path):
    model = save(tmp_path, [1, 1], lambda g, x: g.Sign(g.Sub(x, zero)))
    answer = check(model, "(<= -0.9 X_0 0.2)", "(<= -0.25 Y_0 0.25)", arithmetic=arithmetic)
    assert printed(answer) == [zero, 0]


def test_a_violation_that_only_the_runtime_has(check, tmp_path):
    model = save(tmp_path, [1, 1], lambda g, x: g.Add(x, 2.0**-30))
    question = model, "(= X_0 1)", "(<= Y_0 1)"
    assert check(*question, arithmetic="real").status == "unsat"
    answer = check(*question)
    assert (answer.status, answer.outputs) == ("sat", run_onnxruntime(model, [answer.inputs])[0])
    assert check(sv.load(model), *question[1:]).status == "sat"


def test_small_probabilities_tie_however_far_apart_their_logits_are(check, tmp_path):
    def body(g, x):
        levels = np.float32(1 / 256), np.uint8(0)
        return g.DequantizeLinear(g.QuantizeLinear(g.Softmax(x), *levels), *levels)

    model, box = save(tmp_path, [1, 3], body), ("(<= 19 X_0 20)", "(<= 5 X_1 6)", "(<= 0 X_2 1)")
    assert check(model, *box, "(>= Y_2 Y_1)", inputs=3, outputs=3).status == "sat"
    assert check(model, *box, "(>= Y_2 Y_0)", inputs=3, outputs=3).status == "unsat"
    with pytest.raises(sv.InputError, match="pass the model"):
        check(sv.load(model), *box, "(>= Y_2 Y_1)", inputs=3, outputs=3)


def test_whole_inputs(check):
    net = IDENTITY.changed(input_type="int8")
    assert check(net, "(< 1 X_0 3.5)", "(or (< Y_0 2) (< 2 Y_0 3))").status == "unsat"
    assert printed(check(net, "(or (< 0 X_0 1) (< 100 X_0 999))", "(> Y_0 126)")) == [127, 127]
    with pytest.raises(sv.InputError, match="whole numbers from -128 to 127, but it allows none"):
        check(net, "(< 0 X_0 1)", "(> Y_0 0)")


def declared(element, shape, outputs="[1,1]"):
    tensors = f"(declare-input A {element} {shape})(declare-output B float32 {outputs})"
    return f"(vnnlib-version <2.0>)(declare-network net {tensors})"


def test_version_2_has_the_standards_witness(check):
    question = IDENTITY, "(<= 0.5 A 7.5)", "(> B[0,0] 6.5)"
    answer = check(*question, declarations=declared("int32", "[]"))
    assert str(answer) == "sat\nA int32 []\n7\nB float32 [1,1]\n7.0"


def test_a_strict_bound_on_a_float32_leaves_out_all_that_is_cast_onto_it(check, tmp_path):
    question = save(tmp_path, [1, 1], lambda g, x: g.Floor(x)), "(<= 0 A)", "(>= B[0,0] 1)"
    single = declared("float32", "[]")
    assert check(*question, "(< A 1)", declarations=single).status == "unsat"
    assert check(*question, "(<= A 1)", declarations=single).status == "sat"


def test_version_2_must_have_the_models_layout(check, tmp_path):
    model = save(tmp_path, [1, 2, 3], lambda g, x: g.Flatten(x))
    box = [f"(== A[{row},{column}] 0)" for row in range(3) for column in range(2)]
    with pytest.raises(sv.InputError, match=r"shape \[3, 2\], but the model's is \[1, 2, 3\]"):
        check(model, *box, "(> B[0] 0)", declarations=declared("real", "[3,2]", "[6]"))


def test_a_property_of_one_input_or_of_a_whole_fixed_batch(check, tmp_path):
    path = tmp_path / "batch.onnx"
    onnx.save(make([2, 1], lambda g, x: g.MatMul(x, np.float32([[2]]))), path)
    assert check(path, "(<= 0 X_0 1)", "(> Y_0 3)").status == "unsat"
    box = "(<= 0 X_0 1)", "(<= 0 X_1 2)"
    assert check(path, *box, "(> Y_1 3)", inputs=2, outputs=2).status == "sat"


def test_version_2_computes_a_term_in_its_type(check, tmp_path):
    model, single = save(tmp_path, [1, 1], lambda g, x: g.Ceil(x)), declared("float32", "[]")
    assert np.float32(2) + np.float32(0.36) > np.float32(2.36)
    for claims in [
        ("(<= 0 A 2)", "(> (+ B[0,0] 0.36) 2.36)"),
        ("(> (+ A 0.36) 2.36)", "(<= A 3)", "(<= B[0,0] 2)"),
    ]:
        assert check(model, *claims, declarations=single).status == "unknown"
    for claim in "(> B[0,0] 2)", "(> (+ B[0,0] 1) 3)", "(> (+ B[0,0] 0.36) 2.37)":
        assert check(model, "(<= 0 A 2)", claim, declarations=single).status == "unsat"
