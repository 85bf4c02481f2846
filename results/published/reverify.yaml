# `make reverify`: the published experiments on the published networks.
networks:
- {name: dorefa2, file: results/published/networks/dorefa2.npz}
- {name: dorefa3, file: results/published/networks/dorefa3.npz}
- {name: dorefa4, file: results/published/networks/dorefa4.npz}
- {name: dorefa5, file: results/published/networks/dorefa5.npz}
experiments: [relaxed, tightness, exact, auto, race]
relaxed:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 75
  time_limit: null
  solver: null
tightness:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null
exact:
  networks: [dorefa2, dorefa3, dorefa4]
  epsilons: [0.008, 0.016]
  images: 10
  images_per_job: 1
  time_limit: [120, 180]
  solver: null
auto:
  networks: all
  epsilons: [0.008, 0.016, 0.024, 0.032]
  images: 150
  images_per_job: 50
  time_limit: 10
  solver: null
race:
  networks: all
  epsilons: [0.016, 0.032]
  images: 5
  images_per_job: 5
  time_limit: 10
  solver: null
