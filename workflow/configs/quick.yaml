# `make quick`: the paper's four networks and the authors' own, a few images and short limits.
training: { more_seeds: [] }
relaxed: { epsilons: [0.016, 0.032], images: 5 }
tightness: { epsilons: [0.032], images: 1, time_limit: 3 }
exact: { images: 1, time_limit: 3 }
auto: { epsilons: [0.032], images: 10, time_limit: 1 }
race: { networks: [dorefa4], epsilons: [0.032], images: 3, time_limit: 2 }
