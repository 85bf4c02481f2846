"""Einsum, with at most one operand that depends on the input."""

import math
import string

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.onnx.registry import operator
from stairverify.formats.tracing import operations as ops
from stairverify.formats.tracing.operations import Tensor
from stairverify.formats.tracing.roundoff import unit_roundoff

Operand = tuple[Tensor, str]  # with a letter for each axis


@operator("Einsum")
def einsum(*tensors: Tensor, equation: str) -> Tensor:
    if ops.type_of(tensors[0]).kind == "V":
        raise InputError(f"it computes in {ops.type_of(tensors[0])}: export it in float32")
    terms, wanted = _parse(equation.replace(" ", ""), [x.ndim for x in tensors])
    operands = [_diagonal(x, term) for x, term in zip(tensors, terms, strict=True)]
    # With the variable first, no rounded product of constants is taken for exact.
    (x, letters), *factors = sorted(operands, key=lambda each: isinstance(each[0], np.ndarray))
    factors = factors or [(np.ones((), ops.type_of(x)), "")]
    for at, (weights, theirs) in enumerate(factors):
        needed = wanted + "".join(term for _, term in factors[at + 1 :])
        x, letters = _contract((x, letters), (ops.factor(weights), theirs), needed)
    if len(factors) > 1:  # a runtime may pair them in another order, with longer sums
        lengths = _lengths(operands)
        count = math.prod(lengths[letter] for letter in lengths if letter not in wanted)
        x = ops.allow(x, relative=math.expm1(min(count * unit_roundoff(ops.type_of(x)), 50)))
    return ops.transpose(x, [letters.index(letter) for letter in wanted])


def _parse(equation: str, ranks: list[int]) -> tuple[list[str], str]:
    """The operands' letters and the result's, with spare ones for an ellipsis."""
    left, arrow, right = equation.partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in equation)
    given = left.split(",")
    hidden = [rank - len(term.replace("...", "")) for term, rank in zip(given, ranks, strict=True)]
    terms = [t.replace("...", spare[:n][::-1]) for t, n in zip(given, hidden, strict=True)]
    if list(map(len, terms)) != ranks:
        raise InputError(f"the equation {equation!r} does not fit the shapes of its operands")
    if not arrow:
        right = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    return terms, right.replace("...", spare[: max(hidden)][::-1])


def _diagonal(x: Tensor, term: str) -> Operand:
    letters = "".join(dict.fromkeys(term))
    return ops.rearrange(x, lambda part: np.einsum(f"{term}->{letters}", part)), letters


def _lengths(operands: list[Operand]) -> dict[str, int]:
    lengths: dict[str, int] = {}
    for x, letters in operands:
        for letter, length in zip(letters, x.shape, strict=True):
            lengths[letter] = max(length, lengths.get(letter, 1))
    return lengths


def _contract(x: Operand, weights: Operand, needed: str) -> Operand:
    """Their product, summed over the letters that are not needed."""
    lengths = _lengths([x, weights])
    kept = "".join(letter for letter in lengths if letter in needed)
    summed = "".join(letter for letter in lengths if letter not in needed)

    def aligned(tensor: Tensor, letters: str) -> Tensor:
        missing = "".join(letter for letter in lengths if letter not in letters)
        tensor = ops.reshape(tensor, [*tensor.shape, *[1] * len(missing)])
        tensor = ops.transpose(tensor, [(letters + missing).index(c) for c in kept + summed])
        tensor = ops.broadcast(tensor, [lengths[letter] for letter in summed])
        return ops.reshape(tensor, [*tensor.shape[: len(kept)], -1])

    return ops.weighted_sum(aligned(*x), aligned(*weights)), kept
