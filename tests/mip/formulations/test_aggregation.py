"""Sums of cuts keep the LP's bound, and lose no run of the network."""

from fractions import Fraction

import numpy as np
import pytest
from oracles import linear_regions, solve_lp
from random_models import SHAPES, tiny_problem
from scipy import sparse

import stairverify as sv
from stairverify.deadline import NEVER
from stairverify.mip.formulations import aggregation
from stairverify.mip.formulations.aggregation import aggregated, neurons_of
from stairverify.mip.formulations.bigm import Formulation, reachable_pieces
from stairverify.mip.formulations.cayley import CayleySeparator
from stairverify.mip.formulations.scaled import ScaledMip
from stairverify.mip.solvers import backend
from stairverify.mip.solvers.certified import CertifiedLp
from stairverify.mip.solvers.interface import Program, Rows
from stairverify.search.deeppoly import bound_rows


def after_rounds(formulation):
    """The objective, and its bound with the LP's cuts and their duals."""
    objective, lp = formulation.objective(0)[0], CertifiedLp(formulation.program, backend("highs"))
    for _ in range(5):
        relaxed = lp.solve(objective, NEVER)
        lp.add_cuts(CayleySeparator(formulation)(relaxed.point, 1e-7))
    return objective, relaxed.bound, *lp.weighted_cuts


def worst_excess(shape, fault=0.0):
    """Of any sum over its side, at corners of every linear region."""
    worst, rows = -np.inf, 0
    for seed in range(8):
        net, box, rng = tiny_problem(seed, shape)
        formulation = Formulation(bound_rows(net, box, rng.normal(size=(1, 3))))
        (objective, bound, cuts, duals), program = after_rounds(formulation), formulation.program
        sums = aggregated(cuts, duals, neurons_of(cuts, formulation), program)
        both = Rows.stack([program.rows, sums], formulation.columns)
        sides = both.lower, both.upper, program.lower, program.upper
        assert solve_lp(objective, both.matrix.toarray(), *sides)[0] == pytest.approx(
            bound, abs=1e-6
        )
        assert len(sums) <= formulation.problem.objectives.first_neuron
        rows += len(sums)
        for _, (matrix, low, high, *ends) in linear_regions(net, box) if len(sums) else ():
            inner = matrix, np.add(low, 1e-7), np.subtract(high, 1e-7), *ends
            corners = [solve_lp(way, *inner)[1] for way in rng.normal(size=(6, box.size))]
            for x in filter(lambda x: x is not None, corners):
                worst = max(worst, (sums.matrix @ formulation.run(x) - sums.upper).max() + fault)
    assert rows
    return worst


@pytest.mark.parametrize("shape", SHAPES)
def test_the_sums_keep_the_bound_and_every_region(shape):
    assert worst_excess(shape) <= 0


def test_a_side_that_is_a_little_too_low_is_found():
    assert worst_excess("quantized", fault=1e-5) > 0


def exact_excess():
    """In fractions, at the corner where all cuts are tight, with any duals."""
    rng, worst = np.random.default_rng(0), -1
    corner = 2.0**20 + rng.integers(0, 9, 6)
    matrix = sparse.csr_array(rng.integers(-99, 99, (40, 6)) / 64)
    cuts = Rows(matrix, np.full(40, -np.inf), matrix @ corner)
    duals = np.append([np.nan, np.inf, -1], rng.lognormal(0, 3, 37))
    sums = aggregated(cuts, duals, np.arange(40) % 8, Program(cuts, corner - 1, corner, corner < 0))
    for row, side in zip(sums.matrix.toarray(), sums.upper, strict=True):
        value = sum(Fraction(a) * Fraction(v) for a, v in zip(row, corner, strict=True))
        worst = max(worst, value - Fraction(side))
    return worst


def test_the_side_covers_the_rounding_of_the_sum(monkeypatch):
    assert exact_excess() <= 0
    monkeypatch.setattr(aggregation, "relative_error", lambda _: 0)
    assert exact_excess() > 0


@pytest.mark.parametrize("step", [None, 0.1])
def test_a_start_and_the_sums_fit_the_solvers_program(step):
    for seed in range(8):
        net, box, rng = tiny_problem(seed)
        box = sv.Box(box.lower, box.upper, step)
        problem = bound_rows(net, box, rng.normal(size=(1, 3)))
        mip = ScaledMip(problem, reachable_pieces(problem), proves=True)
        *_, cuts, duals = after_rounds(mip.exact)
        sums = aggregated(cuts, duals, neurons_of(cuts, mip.exact), mip.exact.program)
        rows = Rows.stack([mip.program.rows, mip.with_room(sums)], mip.exact.columns)
        for x in np.where(rng.random((9, box.size)) < 0.5, box.lower, box.upper):
            values = rows.matrix @ mip.solution_at(x)
            assert ((rows.lower - 1e-9 <= values) & (values <= rows.upper + 1e-9)).all()
