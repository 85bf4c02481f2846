"""Everything that steers the search. No setting can make a verdict wrong."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Pass one as the `method` of `verify` or `maximize`.

    The defaults were tuned on the tuning images of `benchmarks/hard_set.py`, on MNIST test images
    150 to 329 for the paper's networks, and on some VNN-COMP instances (see docs/comparison.md).
    """

    # The parts, for measuring their shares and for tests.
    presolve: bool = True
    attack: bool = True
    tightening: bool = True
    enumeration: bool = True
    probing: bool = True
    quadratic_cuts: bool = True
    cayley_cuts: bool = True
    forward_bounds: bool = True

    # Work, in multiplications: of one batch, of a node's round, and of proving a stage's norm.
    batch_work: float = 2e9
    round_work: float = 7e8
    eigenvalue_work: float = 2e8
    attack_share: float = 0.1
    lp_share: float = 0.5  # for nodes that still have breakpoints
    most_nodes: float = math.inf
    most_bytes: int = 160 * 2**20  # of open nodes, beyond which the search goes depth first

    # Up to so many inputs get forward bounds, and are tightened; and so many may be split.
    few_inputs: int = 24
    split_inputs: int = 64

    # The linear duals, and Cayley cuts for them. Steps are on the scale of a Newton step, and
    # rates on that of a hull.
    root_iterations: int = 20
    lead_iterations: int = 3
    patient_iterations: int = 10
    query_iterations: int = 4
    more_root_iterations: int = 8  # at most; each round of a root gets one more than the last
    probe_iterations: int = 2
    cayley_sweeps: int = 2
    leaf_visits: int = 2  # with more iterations each, before an LP takes over
    step: float = 0.16
    derived_step: float = 0.05  # as a share, for a limit that no split has set
    coupled_step: float = 0.8  # of a dense first stage, whose duals move one after another
    slope_rate: float = 3.0
    slope_rate_for_few: float = 0.7  # with few inputs, the maximizer jumps about
    first_cutoff_weight: float = 0.5  # γ times the gap, as a share of the query's half-width
    first_cutoff_weight_for_few: float = 0.1

    # The duals with quadratic cuts.
    run_iterations: int = 24
    child_iterations: float = 150  # the most that a child's duals count as having had
    unproved_share: float = 0.03  # of the linear gap: less gain is proved only if it closes a node

    # The effort. Gains are the shares of a gap that a round or run must take for one more.
    probe_optimism: float = 0.45  # the share of a cap's width that a probe is expected to leave
    round_eagerness: float = 1.3
    cayley_share: float = 0.15  # of the leads' gap, for other queries to take Cayley cuts too
    root_round_gain: float = 0.02
    shared_depth: int = 4  # stages of neurons, from which all roots share a first round
    root_run_gain: float = 0.06
    run_gain: float = 0.8
    # Of the linear gap: what the cuts may leave of a root's, and of a child's, to be kept. Rounds
    # gain far less against jumps.
    quadratic_share: float = 0.7
    share_with_jumps: float = 0.9
    child_share: float = 0.8
    share_for_a_bit: float = 0.02  # in place of those three, where the patterns are few
    neurons_of_a_dear_round: int = 256  # with fewer, the share with jumps falls, to half at most
    catching_up: float = 0.15  # of what the cuts gain on a root, that a round must gain as well
    # Two stages of steps. A node with at most so many bits of patterns may be gone through in so
    # many visits, and a root with at most `pattern_bits` has few patterns.
    enumerated_bits: float = 36
    enumerated_visits: float = 2e5
    pattern_bits: float = 80

    # Branching: the weights of a later neuron's share, of moving the maximizer, and of the inputs.
    inheritance: float = 3
    moving: float = 4
    input_share: float = 8
    coarse_thresholds: int = 9  # up to so many, steps are split by their draw on quadratic cuts
