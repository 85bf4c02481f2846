"""A verifier for quantized and piecewise-linear neural networks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stairverify.api import *  # noqa: F403
else:
    # NumPy and SciPy load on first use, so that the command can report what interrupts them.
    def __getattr__(name: str) -> Any:
        api = import_module("stairverify.api")
        if name == "__all__" or name in getattr(api, "__all__", ()):
            globals()[name] = getattr(api, name)
        if name not in globals():
            raise AttributeError(f"module 'stairverify' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return list({*import_module("stairverify.api").__all__, *globals()})
