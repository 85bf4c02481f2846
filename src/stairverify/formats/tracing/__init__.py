"""Turning a model's operations into layers by running them on a symbolic input.

Every operation also takes plain arrays. That folds constants, and it replays a model in its own
precision where its runtime is not installed.
"""
