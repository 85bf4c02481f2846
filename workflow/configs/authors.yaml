# Table 1's 4-bit row, from the authors' own weights.
networks:
  - { name: authors-dorefa4, authors: true }
experiments: [relaxed]
