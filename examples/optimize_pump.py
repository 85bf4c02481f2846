"""At which readings is a hard-working pump best off, if we believe the network in pumps.onnx?

The network's MIP goes into a model of our own, beside a constraint that it knows nothing about.
The argument is the solver: `scip`, the default, or `gurobi`.
"""

import sys
from pathlib import Path

import numpy as np

import stairverify as sv

READINGS = "temperature", "pressure", "vibration", "serviced"
MEAN, STD = np.array([60, 4, 3, 0.5]), np.array([10, 1, 1.5, 0.5])  # as the network was trained
LEAST, MOST, STEP = np.array([[50, 3, 2, 0], [70, 5, 4, 1], [0, 0, 0, 1]])
GOOD, WORN = 0, 1

NETWORK = sv.load(Path(__file__).with_name("pumps.onnx"))
BOX = sv.Box((LEAST - MEAN) / STD, (MOST - MEAN) / STD, STEP / STD)


def add_pump(model, load):
    """The network's variables in the model, and the lead of "good" over "worn"."""
    pump = sv.formulate(NETWORK, BOX).add_to(model)
    temperature, pressure, vibration, _ = (
        mean + std * x for mean, std, x in zip(MEAN, STD, pump.inputs, strict=True)
    )
    # The work has to show somewhere: in heat, in vibration, or in a loss of pressure.
    constraint = temperature / 10 + vibration - pressure / 2 >= load
    return pump, constraint, pump.outputs[GOOD] - pump.outputs[WORN]


def with_gurobi(load):
    import gurobipy

    model = gurobipy.Model()
    model.Params.OutputFlag = 0
    pump, constraint, lead = add_pump(model, load)
    model.addConstr(constraint)
    model.setObjective(lead, gurobipy.GRB.MAXIMIZE)
    model.optimize(pump.callback)
    return model.ObjVal, pump.repair()


def with_scip(load):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    pump, constraint, lead = add_pump(model, load)
    model.addCons(constraint)
    model.setObjective(lead, "maximize")
    model.optimize()
    return model.getObjVal(), pump.repair()


if __name__ == "__main__":
    optimum, best = (with_gurobi if sys.argv[1:] == ["gurobi"] else with_scip)(load=7)
    for name, reading in zip(READINGS, MEAN + STD * best.inputs, strict=True):
        print(f"{name:12} {reading:.3f}")
    lead = best.outputs[GOOD] - best.outputs[WORN]
    print(f"good leads worn by {optimum:.4f} in the MIP, and by {lead:.4f} in the network")
