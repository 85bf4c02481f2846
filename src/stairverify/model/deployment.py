"""The one runtime that verdicts are about, if a user names it."""

from dataclasses import dataclass
from typing import Literal, get_args

from stairverify.errors import InputError

RuntimeName = Literal["litert-reference", "litert", "tflite-micro", "onnxruntime"]
RUNTIMES: tuple[RuntimeName, ...] = get_args(RuntimeName)


@dataclass(frozen=True)
class Deployment:
    """With one, a network's `runtime`, if it has that, is the model: its outputs are proofs."""

    name: RuntimeName
    is_covered: bool = True  # whether it keeps to the network's allowance, so that bounds hold
    gives_outputs: bool = True  # the network's, and not probabilities that only rank like them

    def __post_init__(self) -> None:
        names = set(str(self.name).split("+"))  # two joined models each have their own, or "any"
        if not (names & {*RUNTIMES} and names <= {*RUNTIMES, "any"}) or not isinstance(
            self.is_covered, bool
        ):
            raise InputError(f"it is about a runtime that this release does not know: {self!r:.80}")


def format_of(runtime: RuntimeName) -> str:
    return "ONNX" if runtime == "onnxruntime" else "TFLite"


def bounds_hold(deployment: Deployment | None) -> bool:
    """Whether a bound on the network is one on the model that verdicts are about."""
    return deployment is None or deployment.is_covered
