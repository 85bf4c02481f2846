"""The trusted core. It alone splits a node, derives a limit or closes a node.

The rules are those of docs/certificates.md. Other packages read its arrays, which are read-only,
and hand it witnesses; a name that starts with an underscore is for this package alone.

A *quantity* is an input, a neuron's sum or an objective, numbered as in `Problem.limits`. A
*neuron* is any of them but an input, numbered from the first one.
"""
