# The paper's whole experiment (arXiv 2211.14706), and Table 4 for our own verifier.
# docs/configuration.md explains each key. Other configs list only what they change.

run: paper # results go to results/<run>/
mnist_folder: null # null: $STAIRVERIFY_MNIST, else download
authors_file: null # null: download, if a network asks for the authors' weights

networks:
  - { name: dorefa2, activation: dorefa, bits: 2, depth: 2, width: 256 }
  - { name: dorefa3, activation: dorefa, bits: 3, depth: 2, width: 256 }
  - { name: dorefa4, activation: dorefa, bits: 4, depth: 2, width: 256 }
  - { name: dorefa5, activation: dorefa, bits: 5, depth: 2, width: 256 }

training:
  seed: 0
  epochs: 12
  batch_size: 128
  learning_rate: 0.0015
  min_accuracy: 0.97

experiments: [relaxed, tightness, exact, auto, race]

# Table 1: how many images does each relaxation verify?
relaxed:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 75
  time_limit: null
  solver: null

# How far does each relaxation's bound lie from Big-M's?
tightness:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null

# Tables 2 and 3: one MIP for each image, in both formulations.
exact:
  networks: [dorefa2, dorefa3, dorefa4]
  epsilons: [0.008, 0.016]
  images: 10
  images_per_job: 1
  time_limit: [120, 180]
  solver: null

# Table 4: the complete verifier.
auto:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 50
  time_limit: 10
  solver: null

# Every method, the MIPs too, on the same few questions.
race:
  networks: all
  epsilons: [0.016, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null
