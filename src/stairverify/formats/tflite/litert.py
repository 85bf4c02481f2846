"""Replaying a TFLite model in LiteRT, its own runtime."""

import importlib.util
import math
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.reading import summary
from stairverify.formats.tflite.arithmetic import only_shifts
from stairverify.formats.tflite.graph import OPERATORS, Graph
from stairverify.formats.tflite.stored import StoredModel
from stairverify.model.arrays import Array

# The reference softmax of integers aborts the process on so many equal logits, or so fine a scale.
_FATAL_CLASSES, _FATAL_SCALE = 512, 2.0**-26
_OTHER_KERNELS = {"default": "BUILTIN", "optimized": "BUILTIN_WITHOUT_DEFAULT_DELEGATES"}
_OTHER_KERNEL_SAMPLES = 6
_silencing = threading.Lock()


class Session:
    def __init__(
        self, stored: StoredModel, graph: Graph, kernels: str, keeps_tensors: bool = True
    ) -> None:
        from ai_edge_litert.interpreter import Interpreter, OpResolverType

        self._graph, self._lock = graph, threading.Lock()
        with silenced(), warnings.catch_warnings(action="ignore"):
            self._interpreter = Interpreter(
                model_content=stored.content,
                num_threads=1,
                experimental_op_resolver_type=OpResolverType[kernels],
                experimental_preserve_all_tensors=keeps_tensors,
            )
            self._interpreter.allocate_tensors()

    def output(self, x: Array) -> Array:
        return self._run(x, [self._graph.result])[0]

    def tensors(self, x: Array) -> dict[str, Array]:
        computed = self._graph.computed
        return dict(zip(map(self._graph.label, computed), self._run(x, computed), strict=True))

    def _run(self, x: Array, wanted: list[int]) -> list[Array]:
        graph = self._graph
        with self._lock:
            for index, tensor in zip(graph.sources, as_batches(x, graph), strict=True):
                self._interpreter.set_tensor(index, tensor)
            self._interpreter.invoke()
            tensors = [self._interpreter.get_tensor(index) for index in wanted]
        return tensors if graph.batch == 1 else [tensor[:1] for tensor in tensors]


def as_batches(x: Array, graph: Graph) -> list[Array]:
    """Each input tensor, with its part of x in every row of a fixed batch."""
    sources = [graph.tensors[index] for index in graph.sources]
    ends = np.cumsum([math.prod(source.shape) // graph.batch for source in sources])
    return [
        np.tile(part, graph.batch).reshape(source.shape).astype(source.dtype)
        for source, part in zip(sources, np.split(x.ravel(), ends[:-1]), strict=True)
    ]


def in_litert(stored: StoredModel, graph: Graph, model: ImportedModel) -> ImportedModel:
    if importlib.util.find_spec("ai_edge_litert") is None:
        return model
    try:
        require_harmless(stored)
        session = Session(stored, graph, "BUILTIN_REF")
        session.output(np.zeros(model.input_shape))
    except Exception as error:  # it has no exceptions of its own
        return model.noting(f"LiteRT cannot run it ({summary(error)}), so NumPy replays it")
    return replace(
        model,
        runtime="LiteRT's reference kernels",
        forward=session.output,
        inspect=session.tensors,
        advise=None if graph.is_reference else partial(_on_other_kernels, stored, graph),
    )


def require_harmless(stored: StoredModel) -> None:
    """LiteRT runs the whole file, and not only the part that was read."""
    for operator in stored.operators:
        if operator.kind not in OPERATORS:
            raise InputError(f"its operator {operator.kind} was not read")
        tensors = map(stored.tensor, [*operator.inputs, *operator.outputs])
        if operator.kind in ("ADD", "SUB") and only_shifts(operator.options, tensors):
            raise InputError(f"its kernel can crash on this {operator.kind}")
        if operator.kind == "SOFTMAX":
            logits = stored.tensor(operator.inputs[0])
            too_fine = (logits.scales * operator.options.Beta() <= _FATAL_SCALE).any()
            if too_fine or (logits.dtype.itemsize == 1 and logits.shape[-1] >= _FATAL_CLASSES):
                raise InputError("its reference kernel can crash on this softmax")


def _on_other_kernels(
    stored: StoredModel, graph: Graph, model: ImportedModel, inputs: Array
) -> list[str]:
    """A note if this processor's other kernels do what the allowance does not cover."""
    for name, kernels in _OTHER_KERNELS.items():
        try:
            session = Session(stored, graph, kernels)
            for x in inputs[:_OTHER_KERNEL_SAMPLES]:
                tensors = session.tensors(x.reshape(model.input_shape))
                outputs = tensors[graph.label(graph.result)].astype(np.float64).ravel()
                if model.excess(x, outputs, tensors) > 0:
                    raise InputError("its outputs")
        except (InputError, RuntimeError, ValueError) as error:
            return [
                f"verdicts do not cover LiteRT's {name} kernels on this machine "
                f"({summary(error)}): run the model with OpResolverType.BUILTIN_REF"
            ]
    return []


@contextmanager
def silenced() -> Iterator[None]:
    """LiteRT announces its delegate on standard error, and has no setting against that."""
    if sys.__stderr__ is None:
        yield
        return
    with _silencing, open(os.dup(2), "wb") as kept, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(kept.fileno(), 2)
