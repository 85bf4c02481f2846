"""Writing a witness."""

from collections.abc import Sequence
from fractions import Fraction

from stairverify.formats.vnnlib.numbers import spelled
from stairverify.formats.vnnlib.reader import Specification
from stairverify.formats.vnnlib.variables import Tensor


def assignment(spec: Specification, x: Sequence[Fraction], y: Sequence[Fraction]) -> str:
    """In VNN-COMP's form for VNN-LIB 1, and in the standard's own for VNN-LIB 2."""
    values = {"X": x, "Y": y}
    if spec.tensors:
        return "\n".join(_tensor(each, values[each.role][each.span]) for each in spec.tensors)
    entries = (f"({role}_{at} {spelled(v)})" for role in "XY" for at, v in enumerate(values[role]))
    return "(" + "\n ".join(entries) + ")"


def _tensor(tensor: Tensor, values: Sequence[Fraction]) -> str:
    heading = f"{tensor.name} {tensor.element} [{','.join(map(str, tensor.shape))}]"
    suffix = ".0" if "int" in tensor.element else ""
    return "\n".join([heading, *(spelled(value).removesuffix(suffix) for value in values)])
