"""A saved network. Its quantities are the inputs, and then each layer's neurons."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from stairverify_audit.files import Archive, Array, require
from stairverify_audit.graphs import IDENTITY, Function, Table
from stairverify_audit.smooth import widened, width

MOST_WEIGHTS = 50_000_000  # of all convolutions, written out
_INDICES = "indices", "indptr"


class Layer:
    """The quantities `own` have the sums `given @ v[columns] + bias`, up to their allowance."""

    def __init__(self, given: Any, bias: Array, columns: Array, start: int) -> None:
        self.given, self.bias, self.columns = given, bias, columns
        self.own, self.table = slice(start, start + bias.size), Table([IDENTITY], bias.size)
        self.weights, self.magnitudes, self.allowance = given, abs(given), np.zeros((6, bias.size))
        self.reads, self.absolute = columns, self.magnitudes  # with rising columns, each just once
        self.base: tuple[Layer, Array, Array] | None = None
        if (np.diff(columns) <= 0).any():
            self.reads, place = np.unique(columns, return_inverse=True)
            self.weights = given @ sparse.eye_array(self.reads.size, format="csr")[place]
            self.absolute = abs(self.weights)

    def combined(self, picks: Array, constants: Array, start: int) -> "Layer":
        """Affine functions of its sums, as a layer that reads the same."""
        layer = Layer(picks @ self.weights, picks @ self.bias + constants, self.reads, start)
        layer.base = self, picks, constants
        return layer

    def error(self, products: Array, peak: Any, unit: Any, rows: Any = slice(None)) -> Array:
        """The allowance, given bounds on `|W| |v|` and `max |v|`, and a unit of all of v."""
        relative, absolute, cancelled, constants, *exact = self.allowance[:, rows]
        size = products + cancelled * peak + constants
        unit = np.where(np.less(unit, 2.0**-100), 0, np.minimum(unit, 2.0**100))
        rounds, is_exact = (relative > 0) & (size > 0), size < np.minimum(exact[0] * unit, exact[1])
        error = np.where(is_exact, 0, relative * size + absolute + 2.0**-100 * rounds)
        return np.where(rounds & ~(size < 2.0**100), np.inf, error)


class Network(Archive):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "stairverify-network", 2, 3)
        entries, function, room = self.header["layers"], cache(self.function), MOST_WEIGHTS
        self.inputs = self.size = entries[0]["shape"][1] // len(entries[0]["inputs"] or [0])
        require(self.inputs <= MOST_WEIGHTS, "it has too many inputs")
        self.layers, outputs = list[Layer](), {0: np.arange(self.inputs)}
        smooth = {int(i): name for i, name in self.header.get("smooth", {}).items()}
        require(len(smooth) <= 64, "it has too many smooth functions")
        widths = {i: width(name, function(i)) for i, name in smooth.items()}
        off = np.zeros((2, self.inputs * bool(smooth)))  # each output's width, and its share
        for at, entry in enumerate(entries):
            name, used, bias = f"layer{at}.", entry["activation"], self.floats(f"layer{at}.bias")
            columns = np.concatenate([outputs[source] for source in entry["inputs"] or [at]])
            if entry["sparse"]:
                parts = self.floats(name + "data"), *(self.arrays[name + p] for p in _INDICES)
            elif entry["convolution"]:
                room -= bias.size * self.arrays[name + "kernel"][0].size
                require(room >= 0, f"its convolutions have more than {MOST_WEIGHTS:,} weights")
                parts = self._written_out(name, **entry["convolution"])
            if entry["sparse"] or entry["convolution"]:
                weights = sparse.csr_array(parts, shape=(bias.size, columns.size), copy=True)
                weights.check_format(full_check=True)
            else:
                weights = self.floats(name + "weights", bias.size, columns.size)
            self.layers.append(layer := Layer(weights, bias, columns, self.size))
            layer.table = Table(list(map(function, np.atleast_1d(used))), bias.size)
            if entry["allowance"]:
                layer.allowance = self.floats(name + "allowance", 6, bias.size)
            if smooth:
                (read, shares), sizes = off[:, columns], layer.magnitudes
                weighted = sizes @ read + 1e-300 * (sizes @ np.sign(read) > 0)
                if read.any():
                    layer.allowance = widened(layer.allowance, weighted, read.max(), shares.max())
                own = np.array([widths.get(i, (0, 0)) for i in np.atleast_1d(used).tolist()])
                off = np.hstack([off, np.broadcast_to(own, (bias.size, 2)).T])
            outputs[at + 1], self.size = self.size + np.arange(bias.size), layer.own.stop
        self.outputs, self.ends_affine = outputs[len(entries)], entries[-1]["activation"] is None
        require(not (smooth and off[:, self.outputs].any()), "it ends in a smooth function")
        self.has_allowance = any(entry["allowance"] for entry in entries)
        self.input_type = np.dtype(str(self.header["input_type"] or "float64"))

    def function(self, index: int | None) -> Function:
        names = (f"activation{index}.{part}" for part in ("breakpoints", "slopes", "intercepts"))
        return IDENTITY if index is None else Function(*map(self.floats, names))

    def _written_out(self, name: str, strides: list[int], dilations: list[int]) -> Any:
        """The image names the matrix's column at each pixel, and `rows` each row's place."""
        kernel, image, rows = (self.arrays[name + part] for part in ("kernel", "columns", "rows"))
        spans = (np.array(kernel.shape[2:]) - 1) * dilations + 1
        groups = image.reshape(-1, kernel.shape[1], *image.shape[1:])
        windows = np.lib.stride_tricks.sliding_window_view(groups, (1, kernel.shape[1], *spans))
        windows = windows[tuple(slice(None, None, s) for s in (1, 1, *strides, 1, 1, *dilations))]
        channel, *place = np.unravel_index(rows, (len(kernel), *windows.shape[2 : groups.ndim]))
        columns = windows[channel * len(groups) // len(kernel), 0, *place].reshape(rows.size, -1)
        values, kept = self.floats(name + "kernel", len(kernel), -1)[channel], columns >= 0
        return values[kept], columns[kept], np.append(0, np.cumsum(kept.sum(axis=1)))
