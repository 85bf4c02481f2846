# The paper's tables for a deeper, narrower network with leaky ReLU.
networks:
  - { name: leaky-relu, activation: leaky-relu, slope: 0.1, depth: 3, width: 128 }
exact: { networks: all }
