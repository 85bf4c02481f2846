"""A model for each TFLite operator and type, with random scales, zero points and weights."""

import itertools

import numpy as np
from formats.tflite_models import SAME, VALID, T, build, const, op, schema


def _activation(rng, shape, dtype, scale=0.05):
    """A tensor with a scale of about this size. Powers of two make ties common."""
    if dtype == "float32":
        return T(shape)
    scale = scale * rng.uniform(0.5, 2)
    scale = 2.0 ** np.round(np.log2(scale)) if rng.random() < 0.3 else scale
    if dtype == "int16":
        return T(shape, dtype, scale / 128)
    return T(shape, dtype, scale, rng.integers(0, 256) - 128 * (dtype == "int8"))


def _constant(rng, shape, dtype):
    if dtype == "float32":
        return const(rng.uniform(0.5, 2, shape) * rng.choice([-1, 1], shape), dtype)
    like, limits = _activation(rng, shape, dtype), np.iinfo(dtype)
    return const(rng.integers(limits.min, limits.max, shape), dtype, like.scale, like.zero)


def _weighted(kind, options, source, weights, result, axis=0, bias=True, **fields):
    def case(rng, dtype):
        x, channels = _activation(rng, source, dtype), weights[axis]
        fields["fusedActivationFunction"] = rng.integers(4)
        if dtype == "float32":
            fields.pop("quantizedBiasType", None)
            w, b = _constant(rng, weights, dtype), _constant(rng, [channels], dtype)
            return op(kind, [x, w, b if bias else None], T(result), options, **fields)
        peak = rng.choice([1, 5, 127])
        values = rng.integers(-peak, peak + 1, weights)
        if dtype == "uint8":
            w = const(values + 128, dtype, 2.0**-7, 128)
        else:
            scales = 2.0**-7 * rng.uniform(0.2, 1, rng.choice([1, channels]))
            w = const(values, "int8", scales if rng.random() < 0.7 else 2.0**-7, axis=axis)
        wide, unit = dtype == "int16", x.scale * np.array(w.scale)
        long = wide and (kind == "DEPTHWISE_CONV_2D" or rng.random() < 0.6)
        if kind != "DEPTHWISE_CONV_2D":
            fields["quantizedBiasType"] = schema.TensorType.INT32 if wide and not long else 0
        b = const(rng.integers(-99, 99, channels) * peak, "int64" if long else "int32", unit)
        scale = x.scale * 2.0 ** (7 * wide - 8) * peak * (values.size / channels) ** 0.5
        y = _activation(rng, result, dtype, scale)
        return op(kind, [x, w, b if bias else None], y, options, **fields)

    return case


def _transposed(result, **fields):
    plain = _weighted(
        "TRANSPOSE_CONV", "TransposeConv", (1, 3, 2, 4), (5, 3, 2, 4), result, **fields
    )

    def case(rng, dtype):
        y = plain(rng, dtype)
        x, weights, bias = y.maker[1]
        y.maker[1][:] = const(result), weights, x, bias
        return y

    return case


def _pool(kind, size, stride, padding, result):
    def case(rng, dtype):
        x = _activation(rng, (1, 7, 6, 17), dtype)
        fields = {"filterHeight": size[0], "filterWidth": size[1], "padding": padding}
        fields |= {"strideH": stride, "strideW": stride, "fusedActivationFunction": rng.integers(4)}
        return op(kind, [x], x.like(*result), "Pool2D", **fields)

    return case


def _reduction(kind, axes, keep, result, growth=None):
    def case(rng, dtype):
        x = _activation(rng, (1, 3, 4, 19), dtype)
        y = _activation(rng, result, dtype, 0.05 * growth) if growth else x.like(*result)
        if growth and dtype != "float32" and rng.random() < 0.3:
            y = x.like(*result)
        return op(kind, [x, const(axes)], y, "Reducer", keepDims=keep)

    return case


def _halves(x, half):
    return op("SPLIT", [const(1), x], [x.like(*half), x.like(*half)], "Split", numSplits=2)


def _general(kind):
    """As the converter has it. The other int16 kernel takes only some powers of two."""
    return {"potScaleInt16": False} if kind in ("ADD", "SUB") else {}


def _binary(kind, order, growth=2):
    def case(rng, dtype):
        x, c = _activation(rng, (1, 4, 19), dtype), _constant(rng, (19,), dtype)
        y = _activation(rng, (1, 4, 19), dtype, 0.05 * growth)
        operands = [{"x": x, "c": c}[letter] for letter in order]
        return op(
            kind,
            operands,
            y,
            kind.title(),
            fusedActivationFunction=rng.integers(4),
            **_general(kind),
        )

    return case


def _of_two_tensors(kind):
    def case(rng, dtype):
        first, second = _halves(_activation(rng, (1, 128), dtype), (1, 64))
        return op(
            kind,
            [first, second],
            _activation(rng, (1, 64), dtype, 0.1),
            kind.title(),
            **_general(kind),
        )

    return case


def _unary(kind, options=None, **fields):
    def case(rng, dtype):
        x, y = (_activation(rng, (1, 67), dtype) for _ in range(2))
        return op(kind, [x], x.like() if rng.random() < 0.2 else y, options, **fields)

    return case


def _moving(kind, constants, result, options=None, **fields):
    def case(rng, dtype):
        x = _activation(rng, (1, 3, 4, 2), dtype)
        return op(kind, [x, *map(const, constants)], x.like(*result), options, **fields)

    return case


def _with_constant(kind, result, options=None, **fields):
    def case(rng, dtype):
        x = _activation(rng, (1, 6), dtype)
        c = const(_constant(rng, (1, 6), dtype).data, dtype, x.scale, x.zero)
        return op(kind, [c, x], x.like(*result), options, **fields)

    return case


def _padded_with_a_value(rng, dtype):
    x = _activation(rng, (1, 3), dtype)
    return op("PADV2", [x, const([[0, 1], [2, 0]]), const(7, dtype, x.scale, x.zero)], x.like(2, 5))


def _unpacked_and_packed(rng, dtype):
    x = _activation(rng, (1, 3, 2), dtype)
    parts = op("UNPACK", [x], [x.like(1, 2) for _ in range(3)], "Unpack", num=3, axis=1)
    return op("PACK", parts[::-1], x.like(1, 2, 3), "Pack", valuesCount=3, axis=-1)


def _flattened_by_its_shape(rng, dtype):
    x = _activation(rng, (1, 3, 2), dtype)
    shape = op("SHAPE", [x], T((3,), "int32"), "Shape", outType=schema.TensorType.INT32)
    size = op("REDUCE_PROD", [shape, const([0])], T((1,), "int32"), "Reducer", keepDims=True)
    return op("RESHAPE", [x, size], x.like(6))


def _batch_to_space(rng, dtype):
    x = _activation(rng, (1, 24), dtype)
    batch = op("RESHAPE", [x, const([6, 2, 1, 2])], x.like(6, 2, 1, 2))
    return op(
        "BATCH_TO_SPACE_ND", [batch, const([2, 3]), const([[1, 0], [0, 1]])], x.like(1, 3, 2, 2)
    )


def _converted(rng, dtype):
    x = _activation(rng, (1, 67), dtype)
    return op("QUANTIZE", [x], _activation(rng, x.shape, "uint8" if dtype == "int8" else "int8"))


def _widened(rng, dtype):
    return op("QUANTIZE", [_activation(rng, (1, 67), dtype)], _activation(rng, (1, 67), "int16"))


def _prelu(rng, dtype):
    x, y = (_activation(rng, (1, 9, 3), dtype) for _ in range(2))
    slopes = _constant(rng, (3,), "int8" if dtype == "int16" else dtype)
    slopes.scale = slopes.scale and slopes.scale / 8
    return op("PRELU", [x, slopes], y)


def _split_unequally(rng, dtype):
    x, parts = _activation(rng, (1, 7), dtype), [2, 4, 1]
    parts = op(
        "SPLIT_V",
        [x, const([2, -1, 1]), const(-1)],
        [x.like(1, n) for n in parts],
        "SplitV",
        numSplits=3,
    )
    return op("CONCATENATION", parts[::-1], x.like(), "Concatenation", axis=1)


def _bilinear(size, **fields):
    def case(rng, dtype):
        x = _activation(rng, (1, 3, 4, 8), dtype)
        return op(
            "RESIZE_BILINEAR", [x, const(size)], x.like(1, *size, 8), "ResizeBilinear", **fields
        )

    return case


def _blocks(kind, options, source, result):
    def case(rng, dtype):
        x = _activation(rng, source, dtype)
        return op(kind, [x], x.like(*result), options, blockSize=2)

    return case


def _filled(rng, dtype):
    x = T((1, 3))
    terms = [
        op("FILL", [const([1, 3]), const(0.7, dtype)], T((1, 3))),
        x,
        op("ZEROS_LIKE", [x], T((1, 3))),
        x,
    ]
    return op("ADD_N", terms, T((1, 3)))


def _conv_3d(rng, dtype):
    operands = [
        T((1, 3, 4, 5, 2)),
        _constant(rng, (2, 3, 2, 2, 3), dtype),
        _constant(rng, [3], dtype),
    ]
    fields = {
        "strideD": 1,
        "strideH": 2,
        "strideW": 1,
        "dilationWFactor": 2,
        "fusedActivationFunction": 1,
    }
    return op("CONV_3D", operands, T((1, 3, 2, 5, 3)), "Conv3D", **fields)


def _compared(kind):
    def case(rng, dtype):
        x, limits = T((1, 9)), const(np.resize([0, 6, 1.3], 9), dtype)
        operands = [op("RELU6", [x], T((1, 9))), limits][:: rng.choice([1, -1])]
        holds = op(kind, operands, T((1, 9), "bool"))
        branches = [_constant(rng, (9,), dtype), const(0.5, dtype)]
        return op(
            "ADD",
            [op("SELECT_V2", [holds, *branches], T((1, 9))), op("CAST", [holds], T((1, 9)))],
            T((1, 9)),
        )

    return case


def _masked(rng, dtype):
    x = T((3, 3))
    return op("SELECT", [const([1, 0, 1], "bool"), x, op("NEG", [x], T((3, 3)))], T((3, 3)))


def _rounded(kind):
    return lambda rng, dtype: op(kind, [op("RELU6", [T((1, 9))], T((1, 9)))], T((1, 9)))


def _batch_matmul(rng, dtype):
    operands = [_activation(rng, (1, 3, 2), dtype), _constant(rng, (4, 3), dtype)]
    operands[1].zero, y = 0, _activation(rng, (1, 2, 4), dtype, 0.4)
    return op("BATCH_MATMUL", operands, y, "BatchMatMul", adjX=True, adjY=True)


_IMAGE, _MARGINS = (1, 7, 6, 4), [[0, 0], [1, 2], [2, 0], [0, 0]]
_STRIDED = {"strideH": 2, "strideW": 1}
_ANY_TYPE = {
    "dense": _weighted("FULLY_CONNECTED", "FullyConnected", (1, 5, 8), (19, 40), (1, 19)),
    "dense on rows": _weighted(
        "FULLY_CONNECTED", "FullyConnected", (1, 5, 8), (9, 8), (1, 5, 9),
        bias=False, keepNumDims=True,
    ),
    "conv": _weighted("CONV_2D", "Conv2D", _IMAGE, (9, 3, 2, 4), (1, 4, 6, 9), **_STRIDED),
    "conv dilated": _weighted(
        "CONV_2D", "Conv2D", _IMAGE, (3, 2, 2, 4), (1, 5, 3, 3),
        padding=VALID, strideH=1, strideW=1, dilationHFactor=2, dilationWFactor=3,
    ),
    "conv grouped": _weighted("CONV_2D", "Conv2D", _IMAGE, (6, 3, 3, 2), (1, 4, 6, 6), **_STRIDED),
    "depthwise": _weighted(
        "DEPTHWISE_CONV_2D", "DepthwiseConv2D", (1, 5, 5, 16), (1, 3, 3, 16), (1, 5, 5, 16), 3,
        strideH=1, strideW=1, depthMultiplier=1,
    ),
    "depthwise multiplied": _weighted(
        "DEPTHWISE_CONV_2D", "DepthwiseConv2D", _IMAGE, (1, 2, 3, 8), (1, 4, 6, 8), 3,
        depthMultiplier=2, **_STRIDED,
    ),
    "transposed": _transposed((1, 6, 6, 5), strideH=2, strideW=3),
    "transposed unpadded": _transposed((1, 8, 3, 5), padding=VALID, **_STRIDED),
    "max pool": _pool("MAX_POOL_2D", (3, 2), 2, SAME, (1, 4, 3, 17)),
    "average pool": _pool("AVERAGE_POOL_2D", (2, 2), 2, VALID, (1, 3, 3, 17)),
    "average pool padded": _pool("AVERAGE_POOL_2D", (3, 4), 1, SAME, (1, 7, 6, 17)),
    "mean": _reduction("MEAN", [1, 2], False, (1, 19), 0.6),
    "mean kept": _reduction("MEAN", [2, 1], True, (1, 1, 1, 19), 0.6),
    "mean of rows": _reduction("MEAN", [-2], False, (1, 3, 19), 0.6),
    "sum": _reduction("SUM", [1], True, (1, 1, 4, 19), 3),
    "reduce max": _reduction("REDUCE_MAX", [1, 2], False, (1, 19)),
    "reduce min": _reduction("REDUCE_MIN", [1], True, (1, 1, 4, 19)),
    "add": _of_two_tensors("ADD"),
    "sub": _of_two_tensors("SUB"),
    "add constant": _binary("ADD", "xc"),
    "sub constant": _binary("SUB", "xc"),
    "sub from constant": _binary("SUB", "cx"),
    "mul": _binary("MUL", "cx", 5),
    "maximum": _with_constant("MAXIMUM", (1, 6)),
    "minimum": _with_constant("MINIMUM", (1, 6)),
    "relu": _unary("RELU"),
    "relu6": _unary("RELU6"),
    "relu -1 to 1": _unary("RELU_N1_TO_1"),
    "relu 0 to 1": _unary("RELU_0_TO_1"),
    "leaky relu": _unary("LEAKY_RELU", "LeakyRelu", alpha=0.2),
    "concatenation": _with_constant("CONCATENATION", (1, 12), "Concatenation", axis=-1),
    "pad": _moving("PAD", [_MARGINS], (1, 6, 6, 2)),
    "pad with a value": _padded_with_a_value,
    "mirror pad": _moving("MIRROR_PAD", [_MARGINS], (1, 6, 6, 2), "MirrorPad", mode=1),
    "reshape": _moving("RESHAPE", [[1, -1]], (1, 24)),
    "reshape by options": _moving("RESHAPE", [], (6, 4), "Reshape", newShape=[6, 4]),
    "reshape by shape": _flattened_by_its_shape,
    "squeeze": _moving("SQUEEZE", [], (3, 4, 2), "Squeeze", squeezeDims=[-4]),
    "expand dims": _moving("EXPAND_DIMS", [-1], (1, 3, 4, 2, 1)),
    "transpose": _moving("TRANSPOSE", [[0, 3, 1, 2]], (1, 2, 3, 4)),
    "slice": _moving("SLICE", [[0, 1, 1, 0], [1, -1, 2, 1]], (1, 2, 2, 1)),
    "strided slice": _moving(
        "STRIDED_SLICE", [[0, -1, 3, 1], [1, 0, 0, 1], [1, 1, -2, 1]], (1, 2, 2), "StridedSlice",
        shrinkAxisMask=2, beginMask=8, endMask=8,
    ),
    "gather": _moving("GATHER", [[3, 0, 0]], (1, 3, 3, 2), "Gather", axis=2),
    "tile": _moving("TILE", [[1, 2, 1, 2]], (1, 6, 4, 4)),
    "space to batch": _moving("SPACE_TO_BATCH_ND", [[2, 3], [[1, 0], [1, 1]]], (6, 2, 2, 2)),
    "batch to space": _batch_to_space,
    "resize": _moving(
        "RESIZE_NEAREST_NEIGHBOR", [[9, 8]], (1, 9, 8, 2), "ResizeNearestNeighbor",
        halfPixelCenters=True,
    ),
    "resize unevenly": _moving(
        "RESIZE_NEAREST_NEIGHBOR", [[7, 3]], (1, 7, 3, 2), "ResizeNearestNeighbor",
        alignCorners=True,
    ),
    "bilinear": _bilinear([6, 8], halfPixelCenters=True),
    "bilinear eightfold": _bilinear([24, 32], halfPixelCenters=True),
    "bilinear unevenly": _bilinear([9, 3]),
    "bilinear by corners": _bilinear([8, 11], alignCorners=True),
    "reverse": _moving("REVERSE_V2", [[-2]], (1, 3, 4, 2)),
    "split unequally": _split_unequally,
    "gather nd": _moving("GATHER_ND", [[[0, 2], [0, 0]]], (2, 4, 2)),
    "prelu": _prelu,
    "broadcast": _moving("BROADCAST_TO", [[2, 3, 4, 2]], (2, 3, 4, 2)),
    "unpack and pack": _unpacked_and_packed,
}  # fmt: skip
_FLOAT = {
    "div": _binary("DIV", "xc"),
    "abs": _unary("ABS"),
    "neg": _unary("NEG"),
    "sign": _unary("SIGN"),
    **{kind.lower(): _rounded(kind) for kind in ("ROUND", "FLOOR", "CEIL")},
    "fake quant": _unary("FAKE_QUANT", "FakeQuant", min=-1.3, max=2.9, numBits=5),
    "cumsum": _moving("CUMSUM", [2], (1, 3, 4, 2), "Cumsum"),
    "cumsum backwards": _moving(
        "CUMSUM", [1], (1, 3, 4, 2), "Cumsum", exclusive=True, reverse=True
    ),
    **{
        kind.lower(): _compared(kind) for kind in ("GREATER", "GREATER_EQUAL", "LESS", "LESS_EQUAL")
    },
    "select": _masked,
    "add n": _filled,
    "conv 3d": _conv_3d,
    "quantize": _converted,
}
_BLOCKS = {
    "space to depth": _blocks("SPACE_TO_DEPTH", "SpaceToDepth", (1, 4, 6, 2), (1, 2, 3, 8)),
    "depth to space": _blocks("DEPTH_TO_SPACE", "DepthToSpace", (1, 2, 3, 8), (1, 4, 6, 2)),
}
_INTEGER = {
    "requantize": _unary("QUANTIZE"),
    "change of type": _converted,
    "dequantize": lambda rng, dtype: op("DEQUANTIZE", [_activation(rng, (1, 9), dtype)], T((1, 9))),
    "cast": lambda rng, dtype: op("CAST", [T((1, 9), dtype)], T((1, 9))),
}
CASES = {
    f"{name}, {dtype}": (case, dtype)
    for table, dtypes in [
        (_ANY_TYPE | _FLOAT, ["float32"]),
        (_ANY_TYPE | _INTEGER, ["int8", "uint8", "int16"]),
        (_BLOCKS, ["float32", "int8", "uint8"]),
        ({"batch matmul": _batch_matmul}, ["float32", "int8"]),
        ({"quantize to 16 bits": _widened}, ["float32", "int8"]),
    ]
    for (name, case), dtype in itertools.product(table.items(), dtypes)
    if not (name in ("relu -1 to 1", "relu 0 to 1") and dtype == "int16")  # LiteRT has none
}


def case_model(name, seed):
    case, dtype = CASES[name]
    return build(case(np.random.default_rng(seed), dtype))
