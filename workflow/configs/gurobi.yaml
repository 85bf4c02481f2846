# Tables 2 and 3 as near to the paper as its text allows. It needs a full Gurobi licence.
# The paper separates in a callback, and names no limit on the cuts and no setting of the solver.
experiments: [exact]
exact: { solver: gurobi, bounds: paper }
mip:
  start: false
  cuts:
    relaxation: null
    nodes: null
    root_rounds: null
    node_rounds: null
    per_round: null
    min_violation: 1e-6
    max_terms: null
    layers: null
  bigm: &defaults
    { general_cuts: standard, heuristics: standard, presolve: standard, strong_branching: standard,
      plunging: standard }
  cayley: *defaults
