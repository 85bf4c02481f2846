# Table 1's 4-bit row, from the authors' own weights: on the paper's bounds, and on ours.
networks:
  - { name: authors-dorefa4, authors: true }
experiments: [relaxed_paper, relaxed]
