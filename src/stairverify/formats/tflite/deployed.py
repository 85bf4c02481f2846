"""Running a TFLite model as it is deployed, in the runtime that a user names."""

import importlib.util
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from stairverify.errors import InputError
from stairverify.formats.graphs import evaluation_order
from stairverify.formats.imported import Forward, ImportedModel, trace_model
from stairverify.formats.reading import summary
from stairverify.formats.tflite.caveats import MICRO
from stairverify.formats.tflite.graph import Graph
from stairverify.formats.tflite.litert import Session, as_batches, require_harmless, silenced
from stairverify.formats.tflite.stored import StoredModel
from stairverify.model.arrays import Array
from stairverify.model.network import Network

_ARENA_BYTES, _ARENA_BYTES_PER_VALUE = 2**20, 32


def as_deployed(stored: StoredModel, graph: Graph, model: ImportedModel) -> ImportedModel:
    """For a model that has passed the import check."""
    title, package, extra, start = _RUNTIMES[str(model.deployed_on)]
    if importlib.util.find_spec(package) is None:
        raise InputError(f"the runtime {model.deployed_on} needs stairverify[{extra}]: install it")
    forward = _for_each_thread(partial(start, stored, graph))
    try:
        require_harmless(stored)
        forward(np.zeros(model.input_shape))
    except Exception as error:  # they have no exceptions of their own
        raise InputError(f"{title} cannot run it ({summary(error)})") from None
    # Where XNNPACK has no kernel, a default interpreter takes the optimized one.
    mine = {"litert": "LiteRT's", "tflite-micro": MICRO}.get(str(model.deployed_on), title)
    others = [note for note in model.notes if note.startswith("verdicts do not cover")]
    gaps = tuple(note for note in others if note.startswith(f"verdicts do not cover {mine}"))
    notes = tuple(note for note in model.notes if note not in others)
    head = None if gaps else cache(partial(_head, stored, graph, model))
    model = replace(model, runtime=title, forward=forward, read_head=head)
    return replace(model, notes=notes, uncovered=gaps)


def _head(stored: StoredModel, graph: Graph, model: ImportedModel) -> Network | None:
    """Up to the first sign that is never zero, and that every path to the output passes."""
    makers = {index: op for op in graph.operators.values() for index in op.outputs}
    computed = set(graph.computed)
    for cut in (index for index, operator in makers.items() if operator.kind == "SIGN"):

        def reads(index: int, cut: int = cut) -> list[int]:
            given = makers[index].inputs if index in makers and index != cut else []
            return [each for each in given if each in computed]

        if set(graph.sources).isdisjoint(evaluation_order(graph.result, reads)):
            part = Graph(stored, cut, graph.is_reference, graph.batch)
            head = trace_model(part, model.format, model.inputs, model.input_range).network
            table = head.layers[-1].table
            if not table.slope.any() and (np.abs(table.intercept) == 1).all():
                return head
    return None


def _for_each_thread(start: Callable[[], Forward]) -> Forward:
    own = threading.local()

    def forward(x: Array) -> Array:
        if not hasattr(own, "forward"):
            own.forward = start()
        return own.forward(x)

    return forward


def _litert(kernels: str, stored: StoredModel, graph: Graph) -> Forward:
    return Session(stored, graph, kernels, keeps_tensors=graph.result not in stored.outputs).output


def _micro(stored: StoredModel, graph: Graph) -> Forward:
    from tflite_micro import runtime

    if graph.result not in stored.outputs:
        raise InputError("it shows only the model's own outputs")
    values = sum(int(np.prod(tensor.shape)) for tensor in graph.tensors.values())
    arena = _ARENA_BYTES + _ARENA_BYTES_PER_VALUE * values
    with silenced():
        interpreter = runtime.Interpreter.from_bytes(stored.content, arena_size=arena)

    def forward(x: Array) -> Array:
        for at, tensor in enumerate(as_batches(x, graph)):
            interpreter.set_input(tensor, at)
        interpreter.invoke()
        outputs = np.array(interpreter.get_output(list(stored.outputs).index(graph.result)))
        return outputs if graph.batch == 1 else outputs[:1]

    return forward


# Each one's title, its package, our extra that installs that, and how to start it.
_RUNTIMES: dict[str, tuple[str, str, str, Callable[[StoredModel, Graph], Forward]]] = {
    "litert-reference": (
        "LiteRT's reference kernels",
        "ai_edge_litert",
        "litert",
        partial(_litert, "BUILTIN_REF"),
    ),
    "litert": ("LiteRT's default kernels", "ai_edge_litert", "litert", partial(_litert, "BUILTIN")),
    "tflite-micro": (MICRO, "tflite_micro", "micro", _micro),
}
