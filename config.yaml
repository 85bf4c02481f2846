# The paper's whole experiment (arXiv 2211.14706), and Tables 4 to 6 for our own verifier.
# docs/configuration.md explains each key. Other configs list only what they change.

run: paper # results go to results/<run>/
dataset: mnist # or fashion-mnist, cifar-10, or { file: PATH }
mnist_folder: null # null: $STAIRVERIFY_MNIST, else download
fashion_mnist_folder: null # null: $STAIRVERIFY_FASHION_MNIST, else download
cifar_10_folder: null # null: $STAIRVERIFY_CIFAR_10, else download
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
  min_accuracy: null # null: 0.97 for networks like the paper's, else none
  certified_epsilon: null # train for proofs at this epsilon

# With a certified_epsilon, these take the place of the values above.
certified_training: { epochs: 60, batch_size: 256, learning_rate: 0.004 }

methods: {} # your own, as in  mine: { verify: mine.py:verify }

experiments: [relaxed, relaxed_paper, tightness, exact, exact_auto, auto, race, certified]

# Table 1: how many images does each relaxation verify?
# relaxed_paper asks the same on the paper's bounds.
relaxed:
  methods: [deeppoly-logits, deeppoly, bigm-lp, cayley-lp]
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 75
  time_limit: null
  solver: null
  bounds: tightest

# How far does each relaxation's bound lie from Big-M's?
tightness:
  methods: [deeppoly-logits, deeppoly, bigm-lp, cayley-lp]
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
  methods: [bigm-mip, cayley-mip]
  networks: [dorefa2, dorefa3, dorefa4]
  epsilons: [0.008, 0.016]
  images: 10
  images_per_job: 1
  time_limit: [120, 180]
  solver: null
  bounds: tightest

# Table 4: the complete verifier.
auto:
  methods: [auto]
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 50
  time_limit: 10
  solver: null
  bounds: tightest
  audit: true # the separate checker must accept each proof's certificate

# Every method, the MIPs too, on the same few questions.
race:
  methods: [deeppoly-logits, deeppoly, bigm-lp, cayley-lp, bigm-mip, cayley-mip, auto]
  networks: all
  epsilons: [0.016, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null
  bounds: tightest

# Table 6: plain against certified training. Another config runs it only if it names it.
certified:
  methods: [auto]
  networks:
    - dorefa4
    - name: certified
      <<: &dense { activation: dorefa, bits: 4, depth: 2, width: 256 }
      training: &for_proofs { certified_epsilon: 0.2 }
    - name: cnn
      <<: &cnn
        activation: dorefa
        bits: 4
        convolutions: [{ filters: 8, kernel: 4, stride: 2 }, { filters: 16, kernel: 3, stride: 2 }]
        depth: 1
        width: 100
    - { name: cnn-certified, <<: *cnn, training: *for_proofs }
    - { name: fashion, <<: *dense, dataset: fashion-mnist }
    - { name: fashion-certified, <<: *dense, dataset: fashion-mnist, training: *for_proofs }
  epsilons: [0.2]
  images: 1000
  images_per_job: 100
  time_limit: 2
  solver: null
  bounds: tightest
  audit: true

# The MIPs of exact and race. A limit of null is none; under bigm and cayley, null is our choice for the solver.
mip:
  start: true
  cuts:
    relaxation: ageing-rows
    nodes: 1
    root_rounds: 5
    node_rounds: 1
    per_round: null
    min_violation: 0.01
    max_terms: 200
    layers: null
  bigm:
    { general_cuts: null, heuristics: null, presolve: null, strong_branching: null, plunging: null }
  cayley:
    { general_cuts: null, heuristics: null, presolve: null, strong_branching: null, plunging: null }
