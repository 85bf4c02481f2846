# The paper's tables for a ReLU network.
networks:
  - { name: relu, activation: relu, depth: 2, width: 256 }
exact: { networks: all }
