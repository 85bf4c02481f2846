"""The Cayley hull of a neuron: arrays in, cuts out. It knows no solver and no network."""
