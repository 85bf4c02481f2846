"""Builds the outside data of the tests and benchmarks. See docs/development.md."""
