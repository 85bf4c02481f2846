"""Seeded random activations and tiny networks."""

import numpy as np

import stairverify as sv


def random_function(rng, slopes, continuous=False):
    pieces = len(slopes)
    breakpoints = np.sort(rng.uniform(-1.5, 1.5, pieces - 1))
    intercepts = rng.normal(size=pieces)
    if continuous:
        intercepts = intercepts[0] - np.append(0, np.cumsum(np.diff(slopes) * breakpoints))
    return sv.PiecewiseLinear(breakpoints, slopes, intercepts)


ACTIVATIONS = {
    "dorefa": lambda rng: sv.dorefa(rng.integers(1, 4)),
    "sign": lambda rng: sv.sign(),
    "heaviside": lambda rng: sv.heaviside(),
    "ternary": lambda rng: sv.ternary(0.4),
    "uneven steps": lambda rng: random_function(rng, np.zeros(rng.integers(2, 6))),
    "relu": lambda rng: sv.relu(),
    "clipped relu": lambda rng: sv.clipped_relu(0.7),
    "hard tanh": lambda rng: sv.hard_tanh(),
    "sloped staircase": lambda rng: random_function(rng, rng.normal() * rng.integers(0, 2, 4)),
    "sawtooth": lambda rng: random_function(rng, np.full(3, rng.normal())),
    "leaky relu": lambda rng: sv.leaky_relu(0.2),
    "absolute": lambda rng: sv.absolute(),
    "tanh": lambda rng: sv.interpolate(np.tanh, -2, 2, 5),
    "learned": lambda rng: random_function(rng, rng.normal(size=4), continuous=True),
    "anything": lambda rng: random_function(rng, rng.normal(size=rng.integers(1, 6))),
}


def random_activation(rng):
    return ACTIVATIONS[rng.choice(list(ACTIVATIONS))](rng)


def random_box(rng, size, radius=0.5):
    centre = rng.uniform(-0.5, 0.5, size)
    return sv.Box.around(centre, radius * rng.uniform(0.3, 1, size))


def _layer(rng, outputs, width, activation=None, inputs=None):
    weights = rng.normal(size=(outputs, width))
    return sv.Layer(weights, 0.3 * rng.normal(size=outputs), activation, inputs)


def _quantized(rng):
    act = sv.dorefa(2)
    return [_layer(rng, 3, 3, act), _layer(rng, 2, 3, act), _layer(rng, 3, 2)]


def _mixed(rng):
    first, second = ([random_activation(rng) for _ in range(size)] for size in (3, 2))
    return [_layer(rng, 3, 2, first), _layer(rng, 3, 3, [*second, None]), _layer(rng, 3, 3)]


def _skips(rng):
    return [
        _layer(rng, 2, 3, random_activation(rng)),
        _layer(rng, 2, 5, random_activation(rng), inputs=(1, 0)),
        _layer(rng, 3, 7, [None, None, sv.leaky_relu(0.5)], inputs=(0, 2, 2)),
    ]


def _pooled(rng):
    kernel, bias = rng.normal(size=(1, 1, 2, 2)), 0.3 * rng.normal(size=1)
    convolution = sv.convolution(kernel, bias, (1, 2, 4), random_activation(rng))
    return [convolution, *sv.max_pool((1, 1, 3), (1, 2), stride=1), _layer(rng, 3, 2)]


SHAPES = {"quantized": _quantized, "mixed": _mixed, "skips": _skips, "pooled": _pooled}


def tiny_problem(seed, shape=None):
    """A network with three outputs, a box, and a generator for further choices."""
    rng = np.random.default_rng(seed)
    net = sv.Network(SHAPES[shape or list(SHAPES)[seed % len(SHAPES)]](rng))
    return net, random_box(rng, net.input_size), rng


def deep_problem(seed):
    """Three hidden layers of any kind, on few inputs or many, or behind two real convolutions."""
    rng = np.random.default_rng(seed)
    size, layers = (3, 30, 72)[seed % 3], []
    width = size
    if size == 72:
        for shape, stride in ((2, 6, 6), 1), ((3, 6, 6), 2):
            kernel, act = rng.normal(size=(3, shape[0], 3, 3)) / 4, random_activation(rng)
            layers.append(sv.convolution(kernel, np.zeros(3), shape, act, stride=stride, padding=1))
        width = 27
    for outputs in (10, 10, 10, 3)[len(layers) :]:
        act = random_activation(rng) if outputs > 3 else None
        layers.append(
            sv.Layer(rng.normal(size=(outputs, width)) / width**0.5, np.zeros(outputs), act)
        )
        width = outputs
    return sv.Network(layers), sv.Box.around(rng.normal(size=size) / 2, 0.7 / size**0.5), rng


def samples(box, rng, count=500):
    """Points in the box, half of them corners."""
    share = rng.random((count, box.size))
    share[::2] = share[::2].round()
    return box.clip(box.lower + share * (box.upper - box.lower))


def quantities(problem, box, inputs):
    """Inputs, pre-activations and objectives of real runs, one in each row."""
    values = np.zeros((len(inputs), problem.limits[0].size))
    values[:, : problem.inputs] = inputs[:, box.lower < box.upper]
    outputs = values.copy()
    for stage in problem.all_stages:
        values[:, stage.writes] = (stage.weights @ outputs[:, stage.reads].T).T + stage.bias
        outputs[:, stage.writes] = stage.table(values[:, stage.writes])
    return values
