"""The MIP in users' models, each solved at its solver's defaults, against enumeration."""

import itertools
import runpy
from pathlib import Path

import highspy
import numpy as np
import pyscipopt
import pytest
from differential.onnx_families import floating, quantized
from formats.onnx_models import save
from oracles import linear_regions, solve_lp, true_maximum
from random_models import SHAPES, tiny_problem
from verifiers.test_methods import branching_problem

import stairverify as sv
from stairverify.mip import formulate
from stairverify.mip.formulations.cayley import CayleySeparator

EXAMPLE = Path(__file__).parents[2] / "examples/optimize_pump.py"


class Scip:
    def __init__(self):
        self.model = pyscipopt.Model()
        self.model.hideOutput()
        self.require = self.model.addCons

    def maximize(self, objective, *_):
        self.model.freeTransform()
        self.model.setObjective(objective, "maximize")
        self.model.optimize()
        return self.model.getObjVal() if self.model.getNSols() else None


class Gurobi:
    def __init__(self):
        gurobipy = pytest.importorskip("gurobipy")
        self.model = gurobipy.Model(env=gurobipy.Env(params={"OutputFlag": 0, "Threads": 1}))
        self.require = self.model.addConstr

    def maximize(self, objective, *networks):
        self.model.setObjective(objective, -1)
        self.model.optimize(lambda *where: [each.callback(*where) for each in networks])
        return self.model.ObjVal if self.model.SolCount else None


def dot(c, variables):
    return sum(float(weight) * variable for weight, variable in zip(c, variables, strict=True))


@pytest.fixture
def by_highs(tmp_path):
    """The optimum of the file, and its solution."""

    def by_highs(mip, c):
        mip.write(path := tmp_path / "network.mps")
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
        assert tuple(highs.getLp().col_names_) == mip.names
        assert not np.any(highs.getLp().col_cost_)
        for at, weight in enumerate(c):
            highs.changeColCost(highs.getColByName(f"y{at}")[1], -weight)
        highs.run()
        return -highs.getObjectiveValue(), np.array(highs.getSolution().col_value)

    return by_highs


@pytest.mark.filterwarnings("ignore:the MIP is badly scaled")
@pytest.mark.parametrize("shape", SHAPES)
def test_the_file_has_the_true_maximum(shape, by_highs):
    for seed in range(8):
        net, box, rng = tiny_problem(seed, shape)
        if seed % 4 == 0:
            box = sv.Box(box.lower, np.append(box.lower[0], box.upper[1:]))
        c, mip = rng.normal(size=3), sv.formulate(net, box)
        (optimum, solution), truth = by_highs(mip, c), true_maximum(net, box, c)
        assert optimum == pytest.approx(truth, abs=1e-5)
        assert optimum == pytest.approx(sv.maximize(net, box, c, "bigm-mip").upper, abs=1e-4)
        best = mip.repair(solution)
        assert best.inputs in box
        assert c @ net(best.inputs) == pytest.approx(truth, abs=1e-5)
        assert best.moved == np.abs(best.inputs - solution[: box.size]).max() < 1e-5


@pytest.mark.parametrize("step", [0.25, 0.3, [0.25, 1e-4, 0.3]])
def test_only_a_grids_points_count(step, by_highs):
    for seed in 0, 2, 4, 6:
        net, box, rng = tiny_problem(seed)
        c, grid = rng.normal(size=3), sv.Box.around(box.centre, 0.6, step=step)
        axes = zip(grid.lower, grid.upper, grid.levels.astype(int), strict=True)
        points = np.array(np.meshgrid(*itertools.starmap(np.linspace, axes))).reshape(3, -1).T
        optimum, solution = by_highs(mip := sv.formulate(net, grid), c)
        assert optimum == pytest.approx((net(points) @ c).max(), rel=1e-4, abs=1e-5)
        assert mip.repair(solution).inputs in grid
        assert mip.repair(solution).error < 1e-5


@pytest.mark.filterwarnings("ignore:the MIP is badly scaled")
@pytest.mark.parametrize(("family", "excess"), [(floating, 1e-4), (quantized, 0.3)])
def test_an_imported_cnn_covers_its_runtime(family, excess, by_highs, tmp_path):
    model, rng = family("max-pool", 100, tmp_path), np.random.default_rng(0)
    net = sv.load(model.source)
    pixels, c = rng.integers(9, 200, net.input_size), rng.normal(size=net.output_size)
    box = sv.Box.around(pixels / 255, (np.arange(pixels.size) < 3) * 2 / 255, step=1 / 255)
    points = np.vstack(list(box.points(999)))
    truth = (model.runtimes[0](points) @ c).max()
    assert truth - 1e-6 <= by_highs(sv.formulate(net, box), c)[0] <= truth + excess
    real = sv.load(model.source, arithmetic="real")
    optimum, _ = by_highs(sv.formulate(real, box), c)
    assert optimum == pytest.approx((real(points) @ c).max(), abs=1e-5)


@pytest.mark.parametrize("function", ["Sigmoid", "Exp"])
def test_a_smooth_network_is_enclosed(function, by_highs, tmp_path):
    def body(g, x):
        return g.MatMul(getattr(g, function)(g.MatMul(x, g.normal(1, 3))), g.normal(3, 1))

    net = sv.load(save(tmp_path, [1, 1], body))
    values, mip = net(np.linspace(-2, 2, 4001)[:, None]), sv.formulate(net, sv.Box([-2], [2]))
    for sign in 1, -1:
        optimum, solution = by_highs(mip, [sign])
        assert 0 <= optimum - (sign * values).max() < 2e-3
        assert 0 < mip.repair(solution).error < 2e-3


@pytest.mark.parametrize("solver", [Scip, Gurobi])
def test_a_side_constraint_and_a_cost_of_the_inputs(solver):
    for seed in range(12):
        net, box, rng = tiny_problem(seed)
        c, cost, side = rng.normal(size=3), *rng.normal(size=(2, box.size))
        truth, most = -np.inf, side @ box.centre
        for output, (rows, low, high, *ends) in linear_regions(net, box):
            form, sides = c @ output, ([*low, -np.inf], [*high, most])
            truth = max(
                truth, solve_lp(form[:-1] + cost, [*rows, side], *sides, *ends)[0] + form[-1]
            )
        own = solver()
        network = sv.formulate(net, box).add_to(own.model)
        own.require(dot(side, network.inputs) <= most)
        objective = dot(c, network.outputs) + dot(cost, network.inputs)
        assert own.maximize(objective, network) == pytest.approx(truth, abs=1e-4)
        x = network.repair().inputs
        assert c @ net(x) + cost @ x == pytest.approx(truth, abs=1e-4)
        assert side @ x <= most + 1e-5


@pytest.mark.parametrize("solver", [Scip, Gurobi])
def test_two_networks_get_their_cuts_in_every_solve(solver):
    net, box, _ = branching_problem((4, 4, 3, 1))
    own, mip = solver(), sv.formulate(net, box)
    cut, plain = mip.add_to(own.model, "a_"), mip.add_to(own.model, "b_", cuts=False)
    for x, other in zip(cut.inputs, plain.inputs, strict=True):
        own.require(x == other)
    for sign in 1, -1:
        before, truth = cut.cuts, sv.maximize(net, box, [2 * sign], "auto").lower
        optimum = own.maximize(sign * (cut.outputs[0] + plain.outputs[0]), cut, plain)
        assert optimum == pytest.approx(truth, abs=1e-4)
        assert cut.cuts > before
    assert plain.cuts == 0


@pytest.mark.parametrize("solver", [Scip, Gurobi])
def test_a_model_without_an_answer_is_not_repaired(solver, monkeypatch):
    own, (net, box, _) = solver(), branching_problem()
    network = sv.formulate(net, box).add_to(own.model)
    with pytest.raises(sv.InputError, match="no solution"):
        network.repair()
    monkeypatch.setattr(CayleySeparator, "__call__", lambda *_: 1 / 0)
    own.maximize(1.0 * network.outputs[0], network)
    with pytest.raises(ZeroDivisionError):
        network.repair()


def on_a_jump():
    """The least x at which the step is high. The jump itself is low."""
    mip = sv.formulate(
        sv.Network([sv.Layer([[-1]], [0.5], sv.steps([0], [1, 0]))]), sv.Box([0], [1])
    )
    own = Scip()
    network = mip.add_to(own.model)
    assert own.maximize(network.outputs[0] - network.inputs[0]) == pytest.approx(0.5)
    solution = {variable.name: own.model.getVal(variable) for variable in own.model.getVars()}
    return mip.repair({name: value for name, value in solution.items() if value} | {"x0": 0.5})


def test_a_solution_on_a_jump_moves_to_its_own_side():
    best = on_a_jump()
    assert best.outputs == [1]
    assert 0.5 < best.inputs[0] < 0.5 + 1e-8


def test_a_repair_that_fails_says_so(monkeypatch):
    monkeypatch.setattr(formulate, "inputs_inside", lambda *_: [])
    assert on_a_jump().error == pytest.approx(1)


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_the_example(solver, monkeypatch, capsys):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    monkeypatch.setattr("sys.argv", [EXAMPLE.name, solver])
    example = runpy.run_path(str(EXAMPLE), run_name="__main__")
    assert "good leads worn by" in capsys.readouterr().out
    net, box, c = example["NETWORK"], example["BOX"], np.array([1, -1, 0])
    assert c @ net.runtime(example["best"].inputs) == pytest.approx(example["optimum"], abs=1e-3)

    tried = box.clip(np.random.default_rng(0).uniform(box.lower, box.upper, (50_000, 4)))
    tried = np.vstack([example["best"].inputs, tried])
    allowed = (example["MEAN"] + example["STD"] * tried) @ [0.1, -0.5, 1, 0] >= 7 - 1e-4
    assert allowed[0]
    assert (net(tried[allowed]) @ c).max() == pytest.approx(example["optimum"], abs=1e-3)
    unloaded, _ = example[f"with_{solver}"](load=0)
    assert unloaded == pytest.approx(sv.maximize(net, box, c, "auto").upper, abs=1e-3)
    assert unloaded > example["optimum"] + 1


def test_a_badly_scaled_mip_comes_with_a_warning():
    net = sv.Network([sv.Layer([[1]], [0], sv.steps([0, 1e-7], [0, 1, 0]))])
    with pytest.warns(UserWarning, match="badly scaled"):
        sv.formulate(net, sv.Box([-1], [1]))


def test_bad_arguments_are_named(tmp_path):
    net, box, _ = tiny_problem(0)
    mip, model = sv.formulate(net, box), pyscipopt.Model()
    for message, call in {
        "the box has 1 inputs": lambda: sv.formulate(net, sv.Box([0], [1])),
        "only a box": lambda: sv.formulate(net, sv.region(box.centre, 0.1, features=1)),
        "input 0 is too fine": lambda: sv.formulate(net, sv.Box(box.lower, box.upper, 1e-6)),
        "too large": lambda: sv.formulate(net, sv.Box([-1e20] * 3, [1e20] * 3)),
        "cannot write": lambda: mip.write(tmp_path / "missing/network.mps"),
        "gurobipy.Model or a pyscipopt.Model, not Highs": lambda: mip.add_to(highspy.Highs()),
        "a dict of nodes": lambda: mip.add_to(model, cuts={"node": 1}),
        "per_round must be": lambda: mip.add_to(model, cuts={"per_round": "all"}),
        "one for each of names": lambda: mip.repair(box.centre),
        "no solution of the MIP": lambda: mip.repair({"x0": 0}),
    }.items():
        with pytest.raises(sv.InputError, match=message):
            call()
    assert not model.getVars()
