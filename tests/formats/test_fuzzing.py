"""Damaged files end in a result or in a one-line `InputError`.

STAIRVERIFY_FUZZ_ROUNDS sets the number of files for each reader.
"""

import copy
import os
import random

import numpy as np
import pytest
from formats import keras_files
from formats.onnx_models import make
from formats.test_data import ROWS, npy, npz, png
from formats.test_onnx_operators import CASES
from formats.test_vnnlib import BOX, DECLARATIONS

import stairverify as sv
from stairverify.formats.data.datasets import read_dataset
from stairverify.formats.models import read_model
from stairverify.formats.onnx.registry import STANDARD
from stairverify.formats.vnnlib.reader import read_vnnlib

ROUNDS = int(os.environ.get("STAIRVERIFY_FUZZ_ROUNDS", "150"))
NUMBERS = [0, 1, -1, 2, 3, -7, 1000, 2**31, 2**62]
WORDS = [b"(", b")", b",", b";", b'"', b"\n", b" ", b"-", b"e999", b"1e-320", b"nan", b"or", b"\0"]
SPEC = f"{DECLARATIONS}{BOX}(assert (or (not (< (* 2 X_0) 1)) (= (+ Y_0 (/ Y_1 3)) 0.5 Y_1)))"
DATA = [
    b'Title\n"a";b;label;c\n0,5;-1,25;1;3\n# note\n1e-3;2;0;0\n',
    "0.5,-1.25,3\r\n1,2,3\r\n".encode("utf-16"),
    npy(ROWS),
    npz(x=ROWS, y=[0, 1]),
    png(np.uint8([[1, 2, 3]])),
    b"\0\0\x08\x02\0\0\0\x02\0\0\0\x03123456",
]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at, span = rng.randrange(len(content) + 1), rng.choice([0, 1, 1, 1, 4, 30])
        start = rng.randrange(len(content) + 1)
        choices = [
            rng.randbytes(span),
            rng.randbytes(span),
            rng.choice(WORDS),
            content[start : start + 9],
        ]
        content[at : at + span] = rng.choice(choices)
    return bytes(content)


def onnx_file(rng):
    proto = make(*rng.choice(list(CASES.values())))
    node = rng.choice(proto.graph.node)
    whole = [tensor for tensor in proto.graph.initializer if tensor.data_type == tensor.INT64]
    match rng.randrange(6):
        case 0:
            node.op_type = rng.choice(sorted(STANDARD))
        case 1 if node.input:
            names = ["x", "", *(tensor.name for tensor in proto.graph.initializer)]
            node.input[rng.randrange(len(node.input))] = rng.choice(names)
        case 2 if node.attribute:
            attribute = rng.choice(node.attribute)
            attribute.i, attribute.f = rng.choice(NUMBERS), rng.choice([0, np.inf, np.nan])
            attribute.ints[:] = [rng.choice(NUMBERS) for _ in attribute.ints]
        case 3 if whole:
            tensor = rng.choice(whole)
            values = rng.choices(NUMBERS, k=len(tensor.raw_data) // 8)
            tensor.raw_data = np.array(values, np.int64).tobytes()
        case _:
            return damaged(proto.SerializeToString(), rng)
    return proto.SerializeToString()


def keras_file(rng):
    model = keras_files.functional_model()
    if rng.random() < 0.3:
        return keras_files.archive(model, damaged(keras_files.weights_file(), rng))
    parent = model
    while True:
        key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (parent[key] and isinstance(parent[key], dict | list)) or rng.random() < 0.1:
            break
        parent = parent[key]
    parent[key] = rng.choice([None, [], {}, "last", "Dense", copy.deepcopy(parent), *NUMBERS])
    return keras_files.archive(model)


def load(path):
    return read_model(path).network.output_size


READERS = {
    "onnx": (onnx_file, load),
    "keras": (keras_file, load),
    "vnnlib": (lambda rng: damaged(SPEC.encode(), rng), read_vnnlib),
    "data": (lambda rng: damaged(rng.choice(DATA), rng), lambda path: read_dataset([path], (3,))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", READERS)
def test_damaged_files(name, tmp_path):
    write, read = READERS[name]
    path, messages = tmp_path / "file", []
    for seed in range(ROUNDS):
        path.write_bytes(write(random.Random(seed)))
        try:
            read(str(path))
        except sv.InputError as error:
            messages.append(str(error))
    assert 0 < len(messages) < ROUNDS
    assert all(message.startswith(str(path)) and len(message) < 600 for message in messages)
