"""Choosing duals and cuts, in single precision."""
