"""The parts of a search, put together for one question."""

import numpy as np

from stairverify.deadline import NEVER
from stairverify.model.violation import Violation
from stairverify.proof.ledger import Ledger
from stairverify.proof.tree import Tree
from stairverify.search.bounding import Bounder
from stairverify.search.deeppoly import deeppoly
from stairverify.search.hints import Hints
from stairverify.search.profile import Profile
from stairverify.search.settings import Settings


def tree_of(net, box, rows, offset=0, deciding=False, **options):
    """Its one violation has these rows."""
    ledger = Ledger(net, box, [Violation(rows, np.full(len(rows), offset))])
    return Tree(ledger, deeppoly(ledger).problem, [0], deciding, **options)


def root_of(net, box, objective, cutoff=-np.inf, **settings):
    """The relaxation of a maximum's root, its hints, and a bounder for it."""
    tree = tree_of(net, box, [objective])
    profile = Profile(tree.problem, Settings(**settings))
    hints = Hints.fresh(profile, np.array([tree.problem.size - 1])).writable()
    return tree.relax(tree.roots(np.arange(1)), cutoff), hints, Bounder(tree, profile, NEVER)


def all_limits(relaxation, row):
    """(2, quantities) of one node."""
    inputs = relaxation.inputs[:, min(row, relaxation.inputs.shape[1] - 1)]
    return np.hstack([inputs, [relaxation.lower[row], relaxation.upper[row]]])
