# `make reverify`: the published experiments on the published networks.
networks:
- {name: dorefa2, file: results/published/networks/dorefa2.npz, min_accuracy: 0}
- {name: dorefa2-seed1, repeats: dorefa2, file: results/published/networks/dorefa2-seed1.npz,
  min_accuracy: 0}
- {name: dorefa2-seed2, repeats: dorefa2, file: results/published/networks/dorefa2-seed2.npz,
  min_accuracy: 0}
- {name: dorefa3, file: results/published/networks/dorefa3.npz, min_accuracy: 0}
- {name: dorefa3-seed1, repeats: dorefa3, file: results/published/networks/dorefa3-seed1.npz,
  min_accuracy: 0}
- {name: dorefa3-seed2, repeats: dorefa3, file: results/published/networks/dorefa3-seed2.npz,
  min_accuracy: 0}
- {name: dorefa4, file: results/published/networks/dorefa4.npz, min_accuracy: 0}
- {name: dorefa4-seed1, repeats: dorefa4, file: results/published/networks/dorefa4-seed1.npz,
  min_accuracy: 0}
- {name: dorefa4-seed2, repeats: dorefa4, file: results/published/networks/dorefa4-seed2.npz,
  min_accuracy: 0}
- {name: dorefa5, file: results/published/networks/dorefa5.npz, min_accuracy: 0}
- {name: dorefa5-seed1, repeats: dorefa5, file: results/published/networks/dorefa5-seed1.npz,
  min_accuracy: 0}
- {name: dorefa5-seed2, repeats: dorefa5, file: results/published/networks/dorefa5-seed2.npz,
  min_accuracy: 0}
- {name: authors-dorefa4, authors: true, optional: true}
experiments: [relaxed, relaxed_paper, tightness, exact, exact_auto, auto, race, certified]
relaxed:
  methods: [deeppoly-logits, deeppoly, bigm-lp, cayley-lp]
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 75
  time_limit: null
  solver: null
  bounds: tightest
tightness:
  methods: [deeppoly-logits, deeppoly, bigm-lp, cayley-lp]
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null
  bounds: tightest
exact:
  methods: [bigm-mip, cayley-mip]
  networks: [dorefa2, dorefa3, dorefa4]
  epsilons: [0.008, 0.016]
  images: 10
  images_per_job: 1
  time_limit: [120, 180]
  solver: null
  bounds: tightest
auto:
  methods: [auto]
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 50
  time_limit: 10
  solver: null
  bounds: tightest
  audit: true
race:
  methods: [deeppoly-logits, deeppoly, bigm-lp, cayley-lp, bigm-mip, cayley-mip, auto]
  networks: all
  epsilons: [0.016, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null
  bounds: tightest
certified:
  methods: [auto]
  networks:
  - dorefa4
  - {name: certified, file: results/published/networks/certified.npz, min_accuracy: 0}
  - {name: cnn, file: results/published/networks/cnn.npz, min_accuracy: 0}
  - {name: cnn-certified, file: results/published/networks/cnn-certified.npz, min_accuracy: 0}
  - {name: fashion, dataset: fashion-mnist, file: results/published/networks/fashion.npz,
    min_accuracy: 0}
  - {name: fashion-certified, dataset: fashion-mnist, file: results/published/networks/fashion-certified.npz,
    min_accuracy: 0}
  epsilons: [0.2]
  images: 1000
  images_per_job: 100
  time_limit: 2
  solver: null
  bounds: tightest
  audit: true
mip:
  start: true
  cuts: {relaxation: ageing-rows, nodes: 1, root_rounds: 5, node_rounds: 1, per_round: null,
    min_violation: 0.01, max_terms: 200, layers: null}
  bigm: {general_cuts: null, heuristics: null, presolve: null, strong_branching: null,
    plunging: null}
  cayley: {general_cuts: null, heuristics: null, presolve: null, strong_branching: null,
    plunging: null}
dataset: mnist
methods: {}
