"""The one runtime that verdicts are about, if a user names it."""

from dataclasses import dataclass
from typing import Literal, get_args

RuntimeName = Literal["litert-reference", "litert", "tflite-micro", "onnxruntime"]
RUNTIMES: tuple[RuntimeName, ...] = get_args(RuntimeName)


@dataclass(frozen=True)
class Deployment:
    """With one, a network's `runtime` is the model: what it does not violate is safe."""

    name: RuntimeName
    is_covered: bool = True  # whether it keeps to the network's allowance, so that bounds hold
    gives_outputs: bool = True  # the network's, and not probabilities that only rank like them
