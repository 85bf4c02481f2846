"""A verifier for quantized and piecewise-linear neural networks."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stairverify.api import *  # noqa: F403
else:
    # NumPy and SciPy load on first use, so that the command can report what interrupts them.
    def __getattr__(name: str) -> Any:
        # One part of the package asks for another in this way, while it is still loading itself.
        if name.isidentifier() and not name.startswith("_") and find_spec(f"stairverify.{name}"):
            return import_module(f"stairverify.{name}")
        api = import_module("stairverify.api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module 'stairverify' has no attribute {name!r}")
        return globals().setdefault(name, getattr(api, name))

    def __dir__() -> list[str]:
        return list({*import_module("stairverify.api").__all__, *globals()})
