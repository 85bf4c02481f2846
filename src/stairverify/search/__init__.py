"""What chooses the steps of a proof, and looks for counterexamples. See docs/auto.md.

Nothing here is trusted: it may cost time, but only `stairverify.proof` can close a node. Arrays
have a row for each node, or for each query.
"""
