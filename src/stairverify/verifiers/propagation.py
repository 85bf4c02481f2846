"""`deeppoly` and `deeppoly-logits`: bound propagation alone."""

import numpy as np

from stairverify.bounds.deeppoly import PAPER, Variant, deeppoly, likely_maximizers
from stairverify.bounds.subnetwork import Subnetwork
from stairverify.model.rounding import relative_error
from stairverify.verifiers.inquiry import Inquiry


def bound_differences(inquiry: Inquiry, variant: Variant) -> Subnetwork:
    """DeepPoly on the margins themselves, from which every other method starts."""
    subnetwork = inquiry.subnetwork(variant)
    if inquiry.open_violations() and not inquiry.finished:
        inquiry.offer(likely_maximizers(subnetwork, inquiry.deadline))
    return subnetwork


def bound_logits(inquiry: Inquiry) -> None:
    """The paper's DeepPoly, which bounds each output on its own."""
    size = inquiry.network.output_size
    logits = deeppoly(
        inquiry.network, inquiry.box, np.eye(size), np.zeros(size), PAPER, inquiry.deadline
    ).objectives
    terms = np.maximum(inquiry.coefficients * logits.lower, inquiry.coefficients * logits.upper)
    bounds = terms.sum(axis=1) + inquiry.offsets + relative_error(size) * np.abs(terms).sum(axis=1)
    inquiry.prove_rows(bounds)
