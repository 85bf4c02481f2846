# The paper's whole experiment (arXiv 2211.14706), and Tables 4 and 5 for our own verifier.
# docs/configuration.md explains each key. Other configs list only what they change.

run: paper # results go to results/<run>/
mnist_folder: null # null: $STAIRVERIFY_MNIST, else download
authors_file: null # null: download, if a network asks for the authors' weights

networks:
  - { name: dorefa2, activation: dorefa, bits: 2, depth: 2, width: 256 }
  - { name: dorefa3, activation: dorefa, bits: 3, depth: 2, width: 256 }
  - { name: dorefa4, activation: dorefa, bits: 4, depth: 2, width: 256 }
  - { name: dorefa5, activation: dorefa, bits: 5, depth: 2, width: 256 }
  - { name: authors-dorefa4, authors: true, optional: true }

training:
  seed: 0
  more_seeds: [1, 2] # each trains every network once more, for relaxed_paper
  epochs: 12
  batch_size: 128
  learning_rate: 0.001 # Adam's default in Keras. From a list, validation accuracy chooses
  min_accuracy: 0.97

experiments: [relaxed, relaxed_paper, tightness, exact, exact_auto, auto, race]

# Table 1: how many images does each relaxation verify?
# relaxed_paper asks the same on the paper's bounds.
relaxed:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 75
  time_limit: null
  solver: null
  bounds: tightest

# How far does each relaxation's bound lie from Big-M's?
tightness:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null
  bounds: tightest

# Tables 2 and 3: one MIP for each image, in both formulations.
# exact_auto gives the same problems and limits to our own verifier, for Table 5.
exact:
  networks: [dorefa2, dorefa3, dorefa4]
  epsilons: [0.008, 0.016]
  images: 10
  images_per_job: 1
  time_limit: [120, 180]
  solver: null
  bounds: tightest

# Table 4: the complete verifier.
auto:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 50
  time_limit: 10
  solver: null
  bounds: tightest

# Every method, the MIPs too, on the same few questions.
race:
  networks: all
  epsilons: [0.016, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null
  bounds: tightest

# The MIPs of exact and race. In cuts, null is no limit; below, it is our choice for the solver.
mip:
  cuts:
    nodes: 1
    root_rounds: 5
    node_rounds: 1
    per_round: null
    min_violation: 0.01
    max_terms: 200
    layers: null
  bigm: { general_cuts: null, heuristics: null, presolve: null, strong_branching: null }
  cayley: { general_cuts: null, heuristics: null, presolve: null, strong_branching: null }
