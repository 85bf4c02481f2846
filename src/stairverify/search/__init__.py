"""The parts of the complete verifier: an attack, dual bounds, tightening and branching.

A quantity's index is its place in `Subnetwork.limits`: an input, a pre-activation or an objective.
"""
