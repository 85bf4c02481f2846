"""What a network needs in order to stand for a model whose softmax or sigmoid is dropped."""

import math

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.endings import NAME_THE_LOGITS, Ending, Probabilities
from stairverify.formats.tracing.operations import Tensor
from stairverify.model.arrays import Array
from stairverify.model.network import Network

_SLACK = 1e-3  # of the resolution: far above the rounding in a quantized logit


def clipped_logits(output: Probabilities) -> Tensor:
    if output.ending.resolution() == math.inf:
        raise InputError(
            f"the quantizer after its {output.ending.kind} cannot tell the classes apart: "
            f"calibrate it on inputs of every class, or {NAME_THE_LOGITS}"
        )
    low, high = output.ending.logit_range
    return output.logits if low == -math.inf else ops.clip(output.logits, low, high)


def resolution(ending: Ending, network: Network) -> float:
    """The ending's own, or less where the logits are quantized and take no lead so small."""
    lead, last = ending.resolution(), network.layers[-1].table
    if last.slope.any():
        return lead
    levels = np.unique(np.concatenate([function.intercepts for function in last.functions]))
    widest = _widest_lead(levels, lead, ending.size)
    # Zero also says that equal logits tie, so that `ties="first"` may let the label share the top.
    shares = ending.kind != "sigmoid" and ending.step > 0
    if shares and not _widest_lead(levels, ending.resolution(crowded=True), ending.size):
        return 0.0
    return min(lead, max(widest * (1 + _SLACK), lead * _SLACK))


def _widest_lead(levels: Array, lead: float, size: int) -> float:
    """The largest lead, up to about this one, that logits on these sorted levels can have."""
    reach = lead * (1 + _SLACK)
    if size == 1:
        return float(np.abs(levels).max(where=np.abs(levels) <= reach, initial=0.0))
    return float((levels[np.searchsorted(levels, levels + reach, "right") - 1] - levels).max())


def dropping(ending: Ending) -> str:
    return f"the final {ending.kind} is dropped"


def note(ending: Ending, network: Network) -> str:
    text = f"{dropping(ending)}: the outputs are its logits"
    low, high = ending.logit_range
    if low > -math.inf:
        text += f", clipped to [{low:.3g}, {high:.3g}], beyond which it is too flat to rank them"
    if ending.step and network.resolution > ending.resolution() * _SLACK:
        text += f". It is quantized, so a proof needs a lead of {network.resolution:.3g}"
    return text
