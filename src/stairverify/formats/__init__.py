"""Reading models, properties and data from files."""

import os
import warnings
from contextlib import nullcontext
from functools import cache, partial
from typing import Any

from stairverify.model.deployment import RuntimeName
from stairverify.model.inputs import order_note
from stairverify.model.network import Arithmetic, Network


def load(
    source: Any,
    arithmetic: Arithmetic = "runtime",
    *,
    output: str | None = None,
    whole_batch: bool = False,
    runtime: RuntimeName | None = None,
) -> Network:
    """Read ONNX, QONNX, TFLite, Keras, Larq or QKeras, or a file that `Network.save` wrote.

    `source` is a path or a Keras model. The network takes the model's input tensor flattened in
    C order, or if it has several, one after another as `Network.inputs` lists them.
    It is compared with the model on sample inputs, in the model's own runtime if that is
    installed. Notes on the import, such as a dropped final softmax, are issued as warnings.

    With `arithmetic="runtime"`, proofs about an imported model hold for every evaluation in its own
    precision, and its runtime confirms each counterexample. With "real" both are about `net(x)`.
    `runtime` narrows both to one: "litert-reference", "litert", "tflite-micro" or "onnxruntime".

    `output` names the tensor to verify, where the model has several outputs. A batch axis of fixed
    length is read as one input, unless `whole_batch` asks for a network of the entire batch. That
    one also takes over for any input or box of its size.
    """
    from stairverify.formats.models import read_model
    from stairverify.formats.reading import about

    options: dict[str, Any] = {"arithmetic": arithmetic, "output": output, "runtime": runtime}
    unchecked = read_model(source, **options, whole_batch=whole_batch)
    with about(source) if isinstance(source, str | os.PathLike) else nullcontext():
        model = unchecked.checked()
    several = model.network.inputs
    for note in (*model.notes, *[order_note(several)] * bool(several)):
        warnings.warn(note, stacklevel=2)
    if model.batch == 1:
        return model.network
    whole = cache(partial(load, source, **options, whole_batch=True))
    return model.network.changed(batched=(model.batch, whole))
