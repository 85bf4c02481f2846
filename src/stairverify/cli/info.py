"""Show a model's layers, activations and size, as they are verified."""

import argparse
from collections import Counter

from stairverify.cli.options import (
    add_arithmetic,
    add_clip,
    add_model,
    add_model_output,
    model_source,
)
from stairverify.cli.terminal import say, show_notes, show_table
from stairverify.model.activation import PiecewiseLinear, relu
from stairverify.model.enclosure import Enclosure
from stairverify.model.matrices import nonzeros
from stairverify.runs.wording import counted

EPILOG = """\
Layers are shown after folding: constants, normalization and chains of elementwise operators are
part of the weights and activations.

examples:
  stairverify info model.onnx
  stairverify info model.keras
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_model_output(parser)
    add_arithmetic(parser)
    add_clip(parser)


def run(options: argparse.Namespace) -> None:
    source = model_source(options)
    model = source.checked(source.read())
    network = model.network
    weights = [nonzeros(layer.operator) for layer in network.layers]
    show_notes(model.notes)
    say(f"model    {source.facts(model)['model']}")
    for each in model.inputs:
        kind = "" if network.input_type is None else f", {each.dtype.name}"
        if levels := each.quantization:
            kind += f" with scale {levels.scale:.9g} and zero point {levels.zero_point}"
        name = f"{each.name}: " if network.inputs else ""
        say(f"input    {name}{counted(each.size, 'value')} of shape {each.shape}{kind}")
    say(f"output   {counted(network.output_size, 'value')}")
    say(f"size     {counted(sum(network.sizes[1:]), 'neuron')}, {counted(sum(weights), 'weight')}")
    say(f"proofs   {source.guarantee(model)}")
    rows = []
    for at, (layer, sources) in enumerate(zip(network.layers, network.sources, strict=True)):
        functions = layer.table.functions
        reads = ",".join(str(read or "input") for read in sources)
        kinds = ", ".join(kind for kind, _ in Counter(map(_kind, functions)).most_common())
        pieces = max(function.pieces for function in functions)
        sizes = (f"{layer.size:,}", f"{weights[at]:,}")
        rows.append([at + 1, reads, *sizes, kinds, f"{pieces:,}", f"{len(functions):,}"])
    show_table(["layer", "reads", "neurons", "weights", "activation", "pieces", "distinct"], rows)


def _kind(function: PiecewiseLinear) -> str:
    if isinstance(function, Enclosure):
        return function.smooth.name
    if function.pieces == 1:
        return "linear"
    if function == relu():
        return "relu"
    return "piecewise linear" if function.slopes.any() else "steps"
