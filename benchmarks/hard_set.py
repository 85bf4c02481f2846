"""Ten networks on which MNIST instances are hard. It uses only names that every release has."""

import gzip
import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import stairverify as sv

# The file under the outside data, the range of the inputs, and ε.
NETWORKS = {
    "dorefa4-2x256": ("authors/MNIST-DoReFa4_Dense256-Dense256.pkl", (-1, 1), 0.048),
    "dorefa2-3x256": ("authors/MNIST-DoReFa2_Dense256-Dense256-Dense256.pkl", (-1, 1), 0.048),
    "TFC_1W1A": ("qonnx/TFC_1W1A.onnx", (0, 1), 4 / 255),
    "TFC_2W2A": ("qonnx/TFC_2W2A.onnx", (0, 1), 12 / 255),
    "3x100_4bit": ("integer/3x100_4bit.npz", (0, 255), 4),
    "3x100_8bit": ("integer/3x100_8bit.npz", (0, 255), 8),
    "64-32_8bit": ("integer/64-32_8bit.npz", (0, 255), 4),
    "strided_int8": ("int8/strided_int8.onnx", (0, 1), 4 / 255),
    "lenet_int8": ("int8/lenet_int8.onnx", (0, 1), 4 / 255),
    "residual_int8": ("int8/residual_int8.onnx", (0, 1), 2 / 255),
}
PUBLISHED = Path(__file__).resolve().parents[1] / "results/published/networks"
# For the parts of the search that none of those needs.
OTHERS = {
    "dorefa2-2x256": (PUBLISHED / "dorefa2.npz", (-1, 1), 0.032),
    "dorefa3-2x256": (PUBLISHED / "dorefa3.npz", (-1, 1), 0.008),
    "strided_float": ("int8/strided_float.onnx", (0, 1), 12 / 255),
}
TUNING, REPORTING = range(20), range(100, 120)


class _ListsOnly(pickle.Unpickler):
    def find_class(self, module, name):
        raise pickle.UnpicklingError(name)


@cache
def network(data, name):
    path = data / (NETWORKS | OTHERS)[name][0]
    if path.suffix != ".pkl":
        with warnings.catch_warnings(action="ignore"):
            return sv.load(path)
    with path.open("rb") as stream:
        parts = _ListsOnly(stream).load()
    weights, biases = parts if len(parts) == 2 else (parts[::2], parts[1::2])
    activations = [sv.dorefa(int(name[len("dorefa")]))] * (len(weights) - 1) + [None]
    return sv.Network(map(sv.Layer, map(np.transpose, weights), biases, activations))


@cache
def mnist(data):
    pixels, labels = (
        np.frombuffer(gzip.decompress((data / f"mnist/t10k-{name}-ubyte.gz").read_bytes()), "u1")
        for name in ("images-idx3", "labels-idx1")
    )
    return pixels[16:].reshape(-1, 784), labels[8:]


def question(data, name, image):
    """The arguments of `verify`."""
    _, (low, high), epsilon = (NETWORKS | OTHERS)[name]
    pixels, labels = mnist(data)
    x = low + pixels[image] * float(high - low) / 255
    return network(data, name), sv.Box.around(x, epsilon, (low, high)), int(labels[image])
