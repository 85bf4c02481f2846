"""A small problem as a network of steps alone, which is what annealing walks over."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from stairverify.model.arrays import Array
from stairverify.model.shapes import F32, F64, I64, Bool
from stairverify.proof.problem import Problem

_LEVELS_OF_A_LINE = 64


class Steps(NamedTuple):
    """The neurons that read the inputs come first, then the other hidden ones, then the targets."""

    bias: Annotated[F64, "neurons"]
    weights: Annotated[F32, "hidden neurons, neurons"]  # where each output goes:
    start: Annotated[I64, "hidden neurons"]  # the first sum that it feeds,
    stop: Annotated[I64, "hidden neurons"]  # and the one after its last
    first: Annotated[I64, "hidden neurons"]  # its first and last piece
    last: Annotated[I64, "hidden neurons"]
    left: Annotated[F64, "pieces"]
    levels: Annotated[F64, "pieces"]


@dataclass(frozen=True, eq=False)
class FirstSums:
    """Those that read the inputs."""

    weights: Annotated[F64, "first neurons, inputs"]
    bias: Annotated[F64, "first neurons"]
    slack: Annotated[F64, "first neurons"]
    reach: Annotated[F64, "first neurons"]
    is_line: Annotated[Bool, "first neurons"]  # what a target has from the inputs themselves


def first_sums(problem: Problem) -> FirstSums:
    """Of the first stage."""
    stage, weights = problem.stages[0], np.zeros((problem.stages[0].size, problem.inputs))
    weights[:, stage.reads] = stage.weights.dense
    reach = stage.upper / 2 - stage.lower / 2 + 1e-15
    return FirstSums(weights, stage.bias, stage.slack, reach, np.zeros(stage.size, dtype=bool))


def steps_around(problem: Problem, targets: Array, x: Array) -> tuple[Steps, FirstSums]:
    """Every other neuron is replaced by its line at x, such as those of a float twin.

    What a target then has from the inputs themselves becomes one more neuron, with fine steps.
    """
    (weights, bias, stepped), neurons = _without_slopes(problem, x), problem.neurons
    on_inputs, on_neurons = np.hsplit(weights, [problem.inputs])
    is_first, lines = on_inputs[stepped].any(axis=1), targets[on_inputs[targets].any(axis=1)]
    firsts = np.append(stepped[is_first], lines)
    hidden = np.append(firsts, stepped[~is_first])
    is_line, rows = np.isin(hidden, lines), np.append(hidden, targets)

    fanout = on_neurons[rows][:, hidden].T.astype(np.float32, order="C")
    fanout[is_line, hidden.size :] = lines[:, None] == targets
    fanout[:, : firsts.size] = 0
    ends = (fanout != 0).argmax(axis=1), rows.size - (fanout != 0)[:, ::-1].argmax(axis=1)
    bias = np.append(np.where(is_line, 0, bias[hidden]), bias[targets])

    middle, half = problem.box.mean(axis=0), np.ptp(problem.box, axis=0) / 2
    reach, own = np.abs(on_inputs[firsts]) @ half + 1e-15, np.s_[: firsts.size]
    fine = np.outer(reach[is_line[own]], np.linspace(-1, 1, _LEVELS_OF_A_LINE))
    fine += (on_inputs[lines] @ middle)[:, None]
    first, last, corners = neurons.first[hidden], neurons.last[hidden], problem.corners
    first[is_line] = corners.left.size + _LEVELS_OF_A_LINE * np.arange(lines.size)
    last[is_line] = first[is_line] + _LEVELS_OF_A_LINE - 1
    pieces = first, last, np.append(corners.left, fine), np.append(corners.intercept, fine)
    sums = FirstSums(on_inputs[firsts], bias[own], neurons.slack[firsts], reach, is_line[own])
    return Steps(bias, fanout, *ends, *pieces), sums


def _without_slopes(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """Each neuron's weights on all quantities, and its bias, such that it reads only inputs and
    steps. The third is the neurons that are steps.
    """
    values, bias = np.append(x, np.zeros(problem.size)), problem.neurons.bias.copy()
    weights, is_step = np.zeros((problem.size, values.size)), np.zeros(problem.size, dtype=bool)
    for stage in problem.all_stages:
        weights[stage.neurons, stage.reads] = stage.weights.dense
    for stage in problem.stages:
        table, own = stage.table, weights[stage.neurons]
        piece = table.locate(sums := own @ values + bias[stage.neurons])
        values[stage.writes] = table.value(piece, sums)
        is_step[stage.neurons] = not table.slope.any()
        if table.slope.any():
            readers, slopes = weights[:, stage.writes].copy(), table.slope[piece]
            bias += readers @ (slopes * bias[stage.neurons] + table.intercept[piece])
            weights[:, stage.writes] = 0
            weights += (readers * slopes) @ own
    return weights, bias, np.flatnonzero(is_step)
