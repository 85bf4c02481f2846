"""Bounds on every neuron, and the part of a network that can change over a box."""
