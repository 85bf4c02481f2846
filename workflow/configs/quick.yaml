# `make quick`: the paper's four networks, a few images and short limits.
relaxed: { images: 5 }
tightness: { epsilons: [0.016, 0.032], images: 1, time_limit: 3 }
exact: { images: 2, images_per_job: 2, time_limit: 3 }
auto: { images: 5, time_limit: 2 }
race: { networks: [dorefa2, dorefa4], epsilons: [0.024], images: 2, time_limit: 3 }
