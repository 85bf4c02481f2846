# `make quick`: the paper's four networks, a few images and short limits.
training: { more_seeds: [] }
relaxed: { images: 10 }
tightness: { epsilons: [0.016, 0.032], images: 1, time_limit: 3 }
exact: { images: 2, images_per_job: 2, time_limit: 3 }
auto: { epsilons: [0.016, 0.032], images: 10, time_limit: 1 }
race: { networks: [dorefa4], epsilons: [0.032], images: 4, images_per_job: 2, time_limit: 2 }
