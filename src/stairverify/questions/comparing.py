"""Comparing two models over a region."""

import os
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stairverify.errors import InputError
from stairverify.files import PathLike
from stairverify.formats.imported import ImportedModel
from stairverify.formats.models import read_model
from stairverify.formats.pairs import read_pair
from stairverify.formats.reading import about
from stairverify.formats.tracing.builder import UNBOUNDED, InputRange
from stairverify.model.arrays import finite_array, whole_number
from stairverify.model.network import Arithmetic, Network, require_arithmetic
from stairverify.model.region import Region
from stairverify.model.violation import Ties
from stairverify.questions.agreement import Agreement, Comparison
from stairverify.questions.asking import VerifierOptions, as_model, decide
from stairverify.verifiers import fitted


def compare(
    first: Any,
    second: Any,
    box: Region,
    tolerance: ArrayLike | None = None,
    only: Sequence[int] | None = None,
    solver: str | None = None,
    time_limit: float | None = None,
    *,
    arithmetic: Arithmetic = "runtime",
    ties: Ties = "unsafe",
    threads: int = 1,
    progress: bool | None = None,
    certificates: PathLike | None = None,
) -> Comparison:
    """Whether two models give the same class all over the box, or any other region.

    With a `tolerance`, whether their outputs differ by at most that: all of them, or `only` those.
    Each model is a `Network`, or whatever `load` takes. The box is in the first one's inputs. Where
    inputs or outputs had to be converted, a warning says how. The other options are `verify`'s.
    """
    require_arithmetic(arithmetic)
    pair = read_pair(_model(first, arithmetic, UNBOUNDED), partial(_model, second, arithmetic))
    accounts = [f"{subject}: {text}" for subject, text in pair.accounts.items()]
    for note in [*pair.notes, *accounts * pair.converts]:
        warnings.warn(note, stacklevel=2)
    limits = None
    if tolerance is not None:
        if ((values := finite_array(tolerance, "tolerance")) < 0).any():
            raise InputError(f"tolerance must not be negative, but is {values.min()}")
        limits = list(map(Fraction, values.ravel()))
    chosen = None if only is None else [whole_number(k, "each of only", 0) for k in np.ravel(only)]
    agreement = Agreement.of(pair, limits, chosen, ties)
    goal = agreement.goal(agreement.outputs(pair, fitted(pair.network, box)[1].nominal), None)
    options = VerifierOptions(
        "auto", solver, time_limit, threads, progress, "tightest", certificates
    )
    comparison = decide(pair, agreement, goal, box, options)
    assert isinstance(comparison, Comparison)
    return comparison


def _model(source: Any, arithmetic: Arithmetic, input_range: InputRange) -> ImportedModel:
    if isinstance(source, Network):
        network = source.in_real_arithmetic if arithmetic == "real" else source
        return replace(
            as_model(source, regression=False), network=network, arithmetic=arithmetic, notes=()
        )
    model = read_model(source, input_range, arithmetic)
    with about(source) if isinstance(source, str | os.PathLike) else nullcontext():
        return model.checked()
