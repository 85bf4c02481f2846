"""Questions whose proofs take every rule between them, and ways to read and change their files."""

import hashlib
import itertools
import json
from dataclasses import replace

import numpy as np
from random_models import deep_problem, tiny_problem

import stairverify as sv
from stairverify.model.allowance import Allowance
from stairverify.model.enclosure import enclosure_of
from stairverify.model.joining import Member, joined
from stairverify.model.smooth import SMOOTH
from stairverify.model.violation import Violation
from stairverify.search.deeppoly import TIGHTEST, bound_rows
from stairverify.search.settings import Settings
from stairverify.search.twins import find_twins
from stairverify.verifiers import check
from stairverify_audit.__main__ import main
from stairverify_audit.statement import FIELDS

TWINS = {}  # of the networks that have some
COUNTS = sv.steps(np.arange(-3, 4) + 0.5, np.arange(-3, 5))


def _dense(rng, sizes, activations, scale=1.5):
    pairs = zip(itertools.pairwise(sizes), activations, strict=True)
    return [
        sv.Layer(scale * rng.normal(size=(m, n)) / n**0.5, rng.normal(size=m) / 4, activation)
        for (n, m), activation in pairs
    ]


def tiny(seed):
    return tiny_problem(seed)[:2]


def deep(seed):
    net, box, _ = deep_problem(seed)
    return net, sv.Box.around(box.centre, (box.upper - box.lower) / 8)


def five_layers(seed):
    net = sv.Network(
        _dense(np.random.default_rng(seed), (3, *[6] * 4, 3), [sv.relu()] * 4 + [None])
    )
    return net, sv.Box.around(np.zeros(3), 0.4)


def wide(seed):
    rng = np.random.default_rng(seed)
    net = sv.Network(_dense(rng, (70, 8, 8, 3), [sv.dorefa(5), sv.relu(), None]))
    return net, sv.Box.around(rng.normal(size=70) / 2, 0.02)


def two_steps(seed):
    rng = np.random.default_rng(seed)
    net = sv.Network(_dense(rng, (70, 9, 60, 3), [sv.dorefa(2), sv.dorefa(2), None]))
    return net, sv.Box.around(rng.normal(size=70) / 2, 0.04)


def convolved(seed):
    rng, act = (
        np.random.default_rng(seed),
        (sv.relu(), sv.steps(np.arange(8) / 4, np.arange(9) / 4)),
    )
    first = sv.convolution(rng.normal(size=(2, 1, 2, 2)), np.zeros(2), (1, 8, 8), act[seed % 2])
    radius = 0.2 * (rng.random(64) < 0.12)
    return sv.Network([first, *_dense(rng, (98, 3), [None])]), sv.Box.around(
        rng.normal(size=64) / 3, radius
    )


def quantized_ends(seed):
    rng = np.random.default_rng(seed)
    first = sv.Layer(np.diag(rng.choice([-2.0, 1.0], 4)), rng.normal(size=4) / 4, COUNTS)
    net = sv.Network([first, *_dense(rng, (4, 6, 3), [sv.relu(), COUNTS], 2)])
    return net, sv.Box.around(rng.uniform(-1, 1, 4), 0.6)


def whole_numbers(seed):
    rng, counts = np.random.default_rng(seed), sv.steps(np.arange(4) + 1.0, np.arange(5))
    layers = (
        sv.Layer(rng.integers(-2, 3, shape) / 2, rng.integers(0, 3, shape[0]), counts)
        for shape in ((4, 3), (4, 4), (3, 4))
    )
    return sv.Network(layers, input_type="int8"), sv.Box.around(rng.integers(0, 4, 3), 1.5)


def pixels(seed):
    """With an allowance, a cast, and a grid whose step is rounded."""
    rng, layers = np.random.default_rng(seed), []
    for layer in _dense(rng, (3, 6, 6, 3), [sv.dorefa(6), sv.clipped_relu(0.6), None], 4):
        parts = np.outer([1e-4, 1e-5, seed % 2, 0.3, 0, 0], np.ones(layer.size))
        layers.append(replace(layer, weights=layer.weights, allowance=Allowance(*parts)))
    box = sv.Box.around(rng.integers(0, 9, 3) / 255, 5 / 255, (0, 1), step=1 / 255)
    return sv.Network(layers, input_type="float32"), box


def smooth(seed):
    rng, names = np.random.default_rng(seed), [("silu", "tanh"), ("sigmoid", "exp")][seed % 2]
    functions = [enclosure_of(SMOOTH[name], 2.0**-12) for name in names]
    return sv.Network(_dense(rng, (3, 5, 4, 3), [*functions, None])), sv.Box.around(np.zeros(3), 1)


def twinned(seed):
    """A network less its quantized copy, whose neurons are in another order."""
    rng, relu = np.random.default_rng(seed), sv.relu()
    layers, order = _dense(rng, (40, 12, 12, 3), [relu, relu, None]), np.arange(40)
    copies, fine = [], sv.steps(np.arange(60) + 0.5, np.arange(61))
    for layer in layers:
        rows = rng.permutation(layer.size) if layer.activation else np.arange(3)
        units = (40 if layer.activation else 1) / (40 if copies else 1)
        weights = np.round(64 * layer.weights[rows][:, order]) / 64 * units
        bias = layer.bias[rows] * (40 if layer.activation else 1)
        copies.append(sv.Layer(weights, bias, layer.activation and fine))
        order = rows
    joint = joined([Member(sv.Network(layers)), Member(sv.Network(copies))])
    net = sv.Network([*joint.network.layers, sv.Layer(np.kron([1, -1], np.eye(3)), np.zeros(3))])
    TWINS[net] = find_twins(joint)
    return net, sv.Box.around(rng.normal(size=40) / 4, 0.1)


FAMILIES = (
    tiny,
    deep,
    five_layers,
    wide,
    two_steps,
    convolved,
    quantized_ends,
    whole_numbers,
    pixels,
    smooth,
    twinned,
)


def barely_true(family, seed, folder, settings=Settings(attack=False)):  # noqa: B008
    """A proof that no difference of neighbouring outputs is a little above its maximum.

    Also the box, and for each of those differences the best input.
    """
    (net, box), rows = family(seed), np.eye(3) - np.roll(np.eye(3), 1, axis=1)
    best = [sv.maximize(net, box, row, Settings(most_nodes=300)) for row in rows]
    room = [each.upper + 0.01 * (seed % 2) * abs(each.upper) + 1e-5 for each in best]
    if twins := TWINS.get(net):  # so near to the root's bound that the proof needs all its digits
        room = bound_rows(net, box, rows, replace(TIGHTEST, twins=twins)).objectives.upper + 1e-9
    violations = [Violation([row], [-limit]) for row, limit in zip(rows, room, strict=True)]
    settings = replace(settings, most_nodes=3000)
    return (
        check(net, box, violations, settings=settings, certificates=folder, twins=twins),
        net,
        best,
    )


def audit(certificate, network=None):
    return main([str(network or certificate.with_name("network.npz")), str(certificate)])


class Forgery:
    """A certificate and its network, taken apart."""

    def __init__(self, certificate):
        self.folder = certificate.parent
        self.members, self.network = (
            dict(np.load(certificate)),
            dict(np.load(self.folder / "network.npz")),
        )
        self.header, self.network_header = (
            json.loads(each.pop("header").tobytes()) for each in (self.members, self.network)
        )
        self.steps, lengths = [], iter(self.members.pop("lengths"))
        for rule in (list(FIELDS)[code] for code in self.members.pop("steps")):
            self.steps.append((rule, witness := {}))
            for field, kind in FIELDS[rule].items():
                name = f"{rule}.{field}"
                parts = np.split(self.members.get(name, np.zeros(0, kind)), [next(lengths)])
                witness[field], self.members[name] = parts

    def of(self, rule, having=None):
        """The witnesses of a rule's steps, or of those that have this field."""
        return [w for name, w in self.steps if name == rule and (not having or w[having].size)]

    def write(self, signed=True):
        """The network first, so that the certificate can name it as a forger would."""
        network, path = self.folder / "forged-network.npz", self.folder / "forged.npz"
        np.savez(network, header=_encoded(self.network_header), **self.network)
        digest = {"network": hashlib.sha256(network.read_bytes()).hexdigest()} if signed else {}
        tables = {
            f"{rule}.{field}": np.concatenate(
                [np.zeros(0, kind), *(w[field] for w in self.of(rule))]
            )
            for rule, fields in FIELDS.items()
            for field, kind in fields.items()
        }
        tables["steps"] = np.array([list(FIELDS).index(rule) for rule, _ in self.steps], np.uint8)
        tables["lengths"] = np.array(
            [w[f].size for rule, w in self.steps for f in FIELDS[rule]], np.uint32
        )
        np.savez(path, header=_encoded(self.header | digest), **self.members | tables)
        return path, network

    def audit(self, signed=True):
        return audit(*self.write(signed))


def _encoded(header):
    return np.frombuffer(json.dumps(header).encode(), np.uint8)
