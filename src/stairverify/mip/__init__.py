"""A network as a mixed-integer program: its formulations, their cuts, and the solvers."""
