"""What to try after an unknown."""

import numpy as np

from stairverify.model.deployment import bounds_hold
from stairverify.search.attacks.plain import Gradients
from stairverify.search.floor import Floor, rounding_floor
from stairverify.verifiers.first_look import FAR, is_large
from stairverify.verifiers.inquiry import Inquiry
from stairverify.verifiers.results import Verdict

_LONGEST_WAIT = 86_400  # seconds
_NAMED_LAYERS = 3
_ONE_RUNTIME = "a verdict about one runtime (--runtime)"
_FINITE = "few enough inputs to evaluate (--integer, with --features, --brightness or --contrast)"


def advice(inquiry: Inquiry, verdict: Verdict, method: str) -> str:
    network, floor = inquiry.network, inquiry.floor
    if verdict.reason == "timeout" and inquiry.evaluation_seconds < _LONGEST_WAIT:
        seconds = float(f"{inquiry.evaluation_seconds:.2g}")
        return f"evaluating the region takes about {seconds:g} s: give it that time, or more cores"
    if not bounds_hold(network.deployment):
        return f"no bound holds for this runtime, so a proof needs {_FINITE}"
    is_searched = method == "auto" and inquiry.is_whole_box and not is_large(network)
    if verdict.reason == "timeout" and is_searched:
        with np.errstate(all="ignore"):
            floor = rounding_floor(Gradients(inquiry.ledger), inquiry.box)
    remedies = [_ONE_RUNTIME] * (network.deployment is None and network.arithmetic == "runtime")
    if floor and (inquiry.is_hopeless or (inquiry.is_whole_box and floor.exceeds(FAR))):
        remedies += ["a smaller region", _FINITE] * (inquiry.box.count > 1)
        return _futile(_described(floor), *remedies, "a network that was trained for proofs")
    is_enclosed = network.arithmetic == "real" and any(x.enclosures for x in network.layers)
    if verdict.reason == "rounding" and is_enclosed:
        return _futile("the margin is within the smooth functions' enclosures", "a smaller region")
    if verdict.reason == "rounding":
        other = _FINITE if network.deployment else "real arithmetic (--arithmetic real)"
        return _futile("only rounding is in the way", *remedies, other)
    if verdict.reason == "timeout":
        return "try a longer time limit, or a smaller region"
    if method != "auto":
        return "the method is too weak: try auto"
    return _futile("the bounds overflow, or end on a jump", "a smaller region")


def _futile(cause: str, *remedies: str) -> str:
    return f"more time will not help: {cause}. Try {', or '.join(remedies)}"


def _described(floor: Floor) -> str:
    most = (at for at in np.argsort(-floor.by_layer)[:_NAMED_LAYERS] if floor.by_layer[at])
    layers = ", ".join(f"{at + 1} ({floor.by_layer[at] / floor.total:.0%})" for at in most)
    return (
        f"the lead is {floor.lead:.3g}, and the rounding floor at least {floor.total:.3g}, "
        f"most of it in layers {layers}"
    )
