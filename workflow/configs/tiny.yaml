# Every rule in about a minute, for the tests and for trying out a cluster.
networks:
  - { name: dorefa2, activation: dorefa, bits: 2, depth: 2, width: 12 }
  - { name: leaky, activation: leaky-relu, slope: 0.1, depth: 1, width: 12 }
training: { more_seeds: [], epochs: 1, learning_rate: 0.003, min_accuracy: 0.7 }
relaxed: { epsilons: [0.016, 0.064], images: 4, images_per_job: 2 }
tightness: { epsilons: [0.064], images: 2 }
exact: { networks: all, epsilons: [0.008], images: 2, images_per_job: 2, time_limit: 60 }
auto: { epsilons: [0.016, 0.2], images: 4 }
race: { epsilons: [0.016], images: 2, images_per_job: 2 }
