"""Models with several inputs, held against their own runtimes, which are fed by name."""

import importlib.util
import itertools
import os
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from cli.commands import results
from formats.onnx_models import save_several

import stairverify as sv
from stairverify_audit.__main__ import main as audit

os.environ["TF_USE_LEGACY_KERAS"] = "1"
pytestmark = pytest.mark.filterwarnings(
    "ignore:values go to the model's inputs",
    "ignore:Statistics for quantized inputs",
    "ignore:.*tf.lite.Interpreter is deprecated",
)
SIZES = {"speed": 2, "age": 1, "load": 2}  # in no alphabetical order
SPANS = {"speed": (0, 1), "age": (0, 8), "load": (-2, 2)}  # so each has its own scale


def session(path):
    run = onnxruntime.InferenceSession(str(path)).run
    return lambda given: run(None, dict(given))[0].ravel()


def ripple(g, level, count):
    """Class 1 if level + count / 10 exceeds 1, and also between the counts 2 and 3."""
    count = g.Cast(count, to=onnx.TensorProto.FLOAT)
    bump = g.Relu(g.Sub(0.5, g.Abs(g.Sub(count, 2.5))))
    return g.Add(g.Sub(g.Add(level, g.Mul(count, 0.1)), 1.0), g.Mul(bump, 20.0))


@pytest.fixture(params=["int8", "int64"])
def mixed(request, run):
    inputs = {"level": ([1, 1], "float32"), "count": ([1, 1], request.param)}
    np.savez("x.npz", count=np.int8([2]), level=[0.5], label=[0])
    return save_several("mixed.onnx", inputs, ripple)


@pytest.fixture
def floats(run):
    """It gives speed[0] + 2 speed[1] + 4 age + 8 load[0] + 16 load[1]."""

    def body(g, *inputs):
        return g.MatMul(g.Concat(*inputs, axis=1), np.float32([[1], [2], [4], [8], [16]]))

    return save_several("m.onnx", {n: (["N", size], "float32") for n, size in SIZES.items()}, body)


def check(run, model, declared, bounds, condition, outputs="[1,1]"):
    inputs = " ".join(f"(declare-input {each})" for each in declared)
    lines = [
        "(vnnlib-version <2.0>)",
        f"(declare-network f {inputs} (declare-output Y real {outputs}))",
    ]
    lines += [f"(assert (and (>= {x} {low}) (<= {x} {high})))" for x, (low, high) in bounds.items()]
    Path("p.vnnlib").write_text("\n".join([*lines, f"(assert {condition})"]))
    return run(f"check {model} p.vnnlib")


def test_an_integer_input_beside_a_float_one_takes_whole_numbers(mixed, run):
    line = f"verify {mixed} x.npz --counterexamples found --certificates proofs --feature-epsilon"
    (kept,) = results(run, f"{line} count=1 level=0.15")
    assert kept["status"] == "robust"
    assert audit(["proofs/network.npz", f"proofs/{kept['certificate']}"]) == 0
    os.remove("out.json")
    (broken,) = results(run, f"{line} count=1 level=0.25")
    with np.load(f"found/{broken['counterexample']}") as found:
        assert session(mixed)(found) >= 0
        assert found["count"].tolist() == [[3]]
    assert results(run, f"{line} count=1 level=0.25") == [broken]
    again = run(f"verify {mixed} found/{broken['counterexample']} --label 0 --epsilon 0")
    assert "unsafe" in again.rows[-2]


def test_the_library_keeps_each_type_also_in_a_saved_network(mixed):
    with pytest.warns(UserWarning, match=r"in the order 'level' \[1, 1\], 'count' \[1, 1\]"):
        loaded = sv.load(mixed)
    loaded.save("saved")
    for net in loaded, sv.load("saved"):
        assert [(each.name, each.dtype.kind) for each in net.inputs] == [
            ("level", "f"),
            ("count", "i"),
        ]
        proof = sv.verify(net, sv.Box.around([0.5, 2], [0.15, 1.4]), 0, certificates="proofs")
        assert audit(["proofs/network.npz", str(proof.certificate)]) == 0
        assert sv.verify(net, sv.region([0.5, 2], [0.25, 1], features=1), 0).status == "robust"
        level, count = sv.verify(net, sv.Box.around([0.5, 2], [0.25, 1.4]), 0).counterexample
        assert (0.69 < level <= 0.75, count) == (True, 3)


def test_the_radius_of_one_input_while_the_other_is_fixed(mixed, run):
    for flags, proved, broken in [
        ("--fixed count", 0.3, 0.3),
        ("--fixed level --max-epsilon 9", 2, 3),
        ("--fixed level --max-epsilon 9 --integer", 2, 3),
    ]:
        (found,) = results(run, f"radius {mixed} x.npz {flags}")
        assert (found["proved"], found["broken"]) == pytest.approx((proved, broken), abs=0.005)
        os.remove("out.json")


def test_a_property_of_an_integer_input_beside_a_float_one(mixed, run):
    declared = ["count real [1,1]", "level real [1,1]"]
    bounds = {"count[0,0]": (1.5, 3.5), "level[0,0]": (0, 0.6)}
    assert check(run, mixed, declared, bounds, "(>= Y[0,0] 0)").rows[0] == ["unsat"]
    assert check(run, mixed, declared, bounds, "(>= Y[0,0] -0.11)").rows[0] == ["sat"]
    flat = {"X[1]": (1.5, 3.5), "X[0]": (0, 0.6)}
    done = check(run, mixed, ["X real [2]"], flat, "(>= Y[0,0] 0)")
    assert (done.rows[0], "by position" in done.err) == (["unsat"], True)


def test_a_property_names_its_inputs_in_any_order_or_keeps_the_models(floats, run):
    def answer(speed, age, load, order, least):
        shapes = {speed: "[1,2]", age: "[1,1]", load: "[1,2]"}
        bounds = {f"{speed}[0,{at}]": (0, 1) for at in (0, 1)} | {f"{age}[0,0]": (0, 0)}
        bounds |= {f"{load}[0,{at}]": (0, 0) for at in (0, 1)}
        declared = [f"{name} float32 {shapes[name]}" for name in order]
        return check(run, floats, declared, bounds, f"(>= Y[0,0] {least})")

    for order in itertools.permutations(SIZES):
        both = [answer(*SIZES, order, least) for least in (2.9, 3.1)]
        assert [done.rows[0] for done in both] == [["sat"], ["unsat"]]
        assert "by position" not in both[0].err
    done = answer(*"ABC", "ABC", 3.1)
    assert (done.rows[0], "in the order 'speed'" in done.err) == (["unsat"], True)
    assert "shape [1, 1], but the model's 'speed' is [1, 2]" in answer(*"ABC", "BAC", 3.1).err
    assert "in the place of 'speed'" in answer("S", "age", "load", ["load", "age", "S"], 3.1).err


TABLES = {
    "load_1,id,Age,speed[1],note,load_0,speed[0]\n5,7,3,2,fine,4,1\n": "",
    "age;load1;load2;speed1;speed2\n3;4;5;1;2\n": "",
    "# load0 load1 age speed0 speed1\n4 5 3 1 2\n": "",
    "load 0,load 1,age,speed (0),speed (1)\nkg,t,years,m/s,km/h\n4,5,3,1,2\n": "",
    "a,b,c,d,e\n1,2,3,4,5\n": "by position",
    "1,2,3,4,5\n": "by position",
}


@pytest.mark.parametrize("table", TABLES)
def test_columns_go_by_name_or_else_by_position_with_a_note(table, floats, run):
    Path("x.csv").write_text(table)
    done = run(f"range {floats} x.csv --epsilon 0 --output out.csv")
    assert ",129.0," in Path("out.csv").read_text()
    assert ("by position" in done.err) == bool(TABLES[table])


def test_an_inputs_name_stands_for_its_values(floats, run):
    np.savez("x.npz", load=[[40, 50]], age=[3], speed=[[1, 2]])
    flags = "--std load=10 age=1 speed=1 --feature-epsilon load=10 load[1]=0 speed=0.5 --fixed age"
    (found,) = results(run, f"range {floats} x.npz {flags}")
    ends = [found[key] for key in ("lower", "value", "upper")]
    assert ends == pytest.approx([129 - 9.5, 129, 129 + 9.5], abs=0.01)
    assert "moves each of speed, age, load" in run(f"range {floats} x.npz --epsilon 1").err


ROW = {"speed": [1, 2], "age": [3], "load": [4, 5]}


@pytest.mark.parametrize(
    ("data", "flags", "cause"),
    [
        (ROW, "--scale 1/255", "give each its own --std"),
        (ROW, "--patch 1 1", "only input is the picture"),
        (ROW, "--brightness 1", "name the rest in --fixed"),
        (ROW, "--std speed=2", "needs a value for age, load too"),
        (ROW, "--fixed sped", "the inputs are speed, age, load"),
        ({"speed": [1, 2], "age": [3]}, "", "lacks the input 'load'"),
        ({"a": [1, 2], "b": [3]}, "", "name .npz arrays or columns for 'speed' [1, 2], 'age'"),
        (ROW | {"age": [3, 4]}, "", "have [1, 2, 1] rows"),
        (ROW | {"load": [4, 5, 6]}, "", "its array 'load': it has shape (3,)"),
        ("speed0,speed1,age2,load0,load1\n1,2,3,4,5", "", "'age' [1, 1] has 0 columns"),
        ("speed0,speed1,age,age,load0,load1\n1,2,3,3,4,5", "", "has 2 columns named for it"),
    ],
)
def test_what_is_ambiguous_is_refused(data, flags, cause, floats, run):
    np.savez("x.npz", **data) if isinstance(data, dict) else Path("x.npz").write_text(data)
    done = run(f"verify {floats} x.npz --epsilon 1 {flags}")
    assert (done.code, cause in done.err) == (2, True), done.err


def test_a_fixed_batch_of_each_input_is_read_as_one(tmp_path):
    inputs = {"b": ([3, 2], "float32"), "a": ([3, 2], "float32")}
    path = save_several(tmp_path / "m.onnx", inputs, lambda g, b, a: g.Relu(g.Sub(a, b)))
    with pytest.warns(UserWarning, match="batch of 3"):
        net = sv.load(path)
    assert net([1, 2, 5, 1]).tolist() == [4, 0]
    assert net(np.arange(12)).tolist() == [6] * 6


def test_a_quantized_operator_tells_each_operands_scale(run):
    def body(g, a, b):
        levels = [0.5, np.uint8(3)], [0.25, np.uint8(7)], [1.0, np.uint8(0)]
        return g.QLinearAdd(a, *levels[0], b, *levels[1], *levels[2])

    save_several("m.onnx", dict.fromkeys("ab", ([1, 2], "uint8")), body)
    shown = run("info m.onnx").out
    assert "a: 2 values of shape (1, 2), uint8 with scale 0.5 and zero point 3" in shown
    assert "b: 2 values of shape (1, 2), uint8 with scale 0.25 and zero point 7" in shown


@pytest.fixture(scope="module")
def tf():
    return pytest.importorskip("tensorflow", reason="needs the larq extra")


def keras_model(keras, arrange=list, types=()):
    keras.utils.set_random_seed(1)
    L = keras.layers
    x = {n: L.Input((size,), name=n, dtype=dict(types).get(n)) for n, size in SIZES.items()}
    hidden = [L.Dense(3, activation="relu")(each) for each in x.values()]
    inputs = x if arrange is dict else arrange(x.values())
    return keras.Model(inputs, L.Dense(2)(L.Concatenate()(hidden)))


def drawn(count):
    rng = np.random.default_rng(0)
    return {n: rng.uniform(*SPANS[n], (count, SIZES[n])).astype(np.float32) for n in SIZES}


def flat(net, given):
    return np.hstack([given[each.name] for each in net.inputs])


@pytest.mark.filterwarnings("ignore:You are saving your model as an HDF5")
@pytest.mark.parametrize(("arrange", "suffix"), [(list, "h5"), (dict, "keras")])
def test_keras_inputs_in_a_list_or_a_dictionary(arrange, suffix, tf, tmp_path):
    model = keras_model(tf.keras, arrange, {"age": "int32", "load": "float64"})
    model.save(tmp_path / f"m.{suffix}")
    x = drawn(5) | {"age": np.int32([[0], [1], [2], [3], [8]])}
    x["load"] = x["load"] + np.float64(1e-9)
    expected = model(x).numpy()
    for net in sv.load(model), sv.load(tmp_path / f"m.{suffix}"):
        assert [each.name for each in net.inputs] == [each.name for each in model.inputs]
        np.testing.assert_allclose(net(flat(net, x)), expected, atol=1e-5)
        np.testing.assert_array_equal(
            net.runtime(flat(net, x)[3]), model({n: x[n][3:4] for n in x})[0]
        )


def test_keras_casts_doubles_and_refuses_arithmetic_on_whole_numbers(tf):
    L = tf.keras.layers
    x = L.Input((1,), dtype="float64")
    net = sv.load(tf.keras.Model(x, L.Rescaling(1, -1)(x)))
    assert sv.verify(net, sv.Box([1 + 1e-10], [1 + 1e-9]), 1).status != "robust"  # it gives 0
    both = [L.Input((1,), dtype="uint8") for _ in "ab"]
    with pytest.raises(sv.InputError, match="not supported on uint8 values: put a Rescaling"):
        sv.load(tf.keras.Model(both, L.Add()(both)))
    scaled = L.Add()([L.Rescaling(1)(each) for each in both])
    assert sv.load(tf.keras.Model(both, scaled))([200, 100]) == 300


@pytest.fixture(scope="module")
def converted(tf, tmp_path_factory):
    from formats.tflite_models import packed, unpacked

    folder, model, x = tmp_path_factory.mktemp("converted"), keras_model(tf.keras), drawn(64)
    model.save(folder / "m.keras")
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ({n: x[n][[at]] for n in x} for at in range(64))
    converter.inference_input_type = converter.inference_output_type = tf.int8
    # The converter's order of the tensors varies. This one is neither Keras's nor the signature's.
    stored = unpacked(converter.convert())
    indices = {each.name.decode(): each.tensorIndex for each in stored.signatureDefs[0].inputs}
    stored.subgraphs[0].inputs = [indices[name] for name in ("load", "speed", "age")]
    (folder / "m.tflite").write_bytes(packed(stored))
    return folder


def signature(path):
    litert = pytest.importorskip("ai_edge_litert.interpreter")
    kernels = litert.OpResolverType.BUILTIN_REF
    return litert.Interpreter(
        str(path), experimental_op_resolver_type=kernels
    ).get_signature_runner()


def levels_of(runner, x):
    details = {name: each["quantization"] for name, each in runner.get_input_details().items()}
    levels = {n: np.rint(x[n] / scale) + zero for n, (scale, zero) in details.items()}
    return {name: each.clip(-128, 127).astype(np.int8) for name, each in levels.items()}


def test_tflite_inputs_have_the_signatures_names_and_their_own_scales(converted):
    runner, net = signature(converted / "m.tflite"), sv.load(converted / "m.tflite")
    assert [each.name for each in net.inputs] == ["load", "speed", "age"]
    details = runner.get_input_details()
    assert all(each.quantization == details[each.name]["quantization"] for each in net.inputs)
    q = levels_of(runner, drawn(40))
    expected = [y[0] for at in range(40) for y in runner(**{n: q[n][[at]] for n in q}).values()]
    np.testing.assert_array_equal(net(flat(net, q)), expected)
    if importlib.util.find_spec("tflite_micro"):
        micro = sv.load(converted / "m.tflite", runtime="tflite-micro").runtime
        np.testing.assert_allclose(list(map(micro, flat(net, q))), expected, atol=2)


def test_tflite_ranges_are_those_of_every_point_in_litert(converted, run):
    runner, x = signature(converted / "m.tflite"), drawn(1)
    np.savez("x.npz", **x)
    flags = "--quantize --fixed speed --feature-epsilon age=4 load=3 --runtime litert-reference"
    found = results(run, f"range {converted}/m.tflite x.npz {flags}")
    q, outputs = levels_of(runner, x), []
    for age, *load in itertools.product(range(-4, 5), range(-3, 4), range(-3, 4)):
        moves = {"speed": 0, "age": age, "load": np.array(load)}
        moved = {n: (q[n].astype(int) + moves[n]).clip(-128, 127).astype(np.int8) for n in q}
        outputs += [each[0] for each in runner(**moved).values()]
    ends = np.transpose([np.min(outputs, axis=0), np.max(outputs, axis=0)]).tolist()
    assert [[each["lowest"], each["highest"]] for each in found] == ends
    assert all(
        r["lower"] <= low and high <= r["upper"] for r, (low, high) in zip(found, ends, strict=True)
    )


def test_two_models_inputs_are_matched_by_name(converted, tf, run):
    np.savez("x.npz", **drawn(1))
    line = f"compare {converted}/m.keras {converted}/m.tflite x.npz --epsilon 0.01 --tolerance"
    assert results(run, f"{line} 0.2")[0]["status"] == "robust"
    os.remove("out.json")
    (broken,) = results(run, f"{line} 0.001 --counterexamples found")
    x, runner = (
        dict(np.load(f"found/{broken['counterexample']}")),
        signature(converted / "m.tflite"),
    )
    ((scale, zero),) = (each["quantization"] for each in runner.get_output_details().values())
    (levels,) = runner(**levels_of(runner, x)).values()
    exact = tf.keras.models.load_model(converted / "m.keras")(x).numpy()
    assert 0.001 < np.abs(scale * (levels.astype(int) - zero) - exact).max() < 0.2


def test_two_models_with_other_names_are_matched_only_by_distinct_sizes(floats, run):
    def save(name, **sizes):
        inputs = {key: ([1, size], "float32") for key, size in sizes.items()}
        order = sorted(sizes, key=sizes.get)
        return save_several(name, inputs, lambda g, *_: g.Concat(*order, axis=1))

    np.savez("x.npz", a=[1, 2], b=[3])
    line = "compare first.onnx second.onnx x.npz --epsilon 1 --tolerance 0.001"
    save("first.onnx", a=2, b=1), save("second.onnx", c=1, d=2)
    assert results(run, line)[0]["status"] == "robust"
    save("first.onnx", a=2, b=2), save("second.onnx", c=2, d=2)
    assert "Export both with the same names" in run(line).err


def test_a_tflite_model_of_an_integer_input_and_a_float_one(tf, run):
    specs = [
        tf.TensorSpec([1, 1], kind, name)
        for name, kind in [("level", "float32"), ("count", "int32")]
    ]

    @tf.function(input_signature=specs)
    def model(level, count):
        count = tf.cast(count, "float32")
        return level + count * 0.1 - 1 + 20 * tf.nn.relu(0.5 - tf.abs(count - 2.5))

    converter = tf.lite.TFLiteConverter.from_concrete_functions([model.get_concrete_function()])
    Path("m.tflite").write_bytes(converter.convert())
    Path("x.csv").write_text("count,level\n2,0.5\n")
    found = results(
        run, "verify m.tflite x.csv --feature-epsilon count=1 level=0.15 --epsilon 1 1.5"
    )
    assert [each["status"] for each in found] == ["robust", "unsafe"]


@pytest.mark.slow
def test_scikit_learn_makes_an_input_of_each_column(run):
    skl2onnx = pytest.importorskip("skl2onnx", reason="needs envs/exporters.txt")
    import pandas
    from sklearn import compose, linear_model, pipeline, preprocessing

    rng = np.random.default_rng(0)
    table = pandas.DataFrame(
        {"dry weight": rng.random(20, np.float32), "age": rng.integers(9, size=20)}
    )
    scalers = [(name[:3], preprocessing.StandardScaler(), [name]) for name in ("age", "dry weight")]
    steps = compose.ColumnTransformer(scalers), linear_model.Ridge()
    model = pipeline.make_pipeline(*steps).fit(table, table.age - 3 * table["dry weight"])
    onnx.save(skl2onnx.to_onnx(model, table[:1], target_opset=17), "m.onnx")
    table[["age", "dry weight"]].to_csv("x.csv")
    found = results(run, "range m.onnx x.csv --epsilon 1.5 --fixed dry_weight")
    for key, change in ("lowest", -1), ("value", 0), ("highest", 1):
        expected = model.predict(table.assign(age=table.age + change))
        np.testing.assert_allclose([each[key] for each in found], expected, atol=1e-4)
