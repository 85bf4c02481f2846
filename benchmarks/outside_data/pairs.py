"""QEBVerif's float networks beside their fixed-point copies, with its authors' answers."""

import csv

import numpy as np

from outside_data.files import read_images, write, write_csv
from outside_data.fixed_point import as_onnx, chain, quantized_layers, real_layers

NETWORKS, BITS = {"P1": "1blk_100", "P2": "2blk_100_100"}, (4, 8)
ANSWERS = {"True": "robust", "False": "unsafe"}


def build(folder):
    for name in NETWORKS.values():
        source, steps = folder / f"sources/{name}.h5", []
        for at, (kernel, bias) in enumerate(real_layers(source)):
            steps += [("Relu", [])] * (at > 0) + [("Gemm", [kernel if at else kernel / 255, bias])]
        write(folder / f"pairs/{name}_float.onnx", chain(steps).SerializeToString())
        for bits in BITS:
            model = as_onnx(quantized_layers(source, bits), score_unit=2.0 ** (2 - bits))
            write(folder / f"pairs/{name}_{bits}bit.onnx", model.SerializeToString())
    tasks = _tasks(folder / "sources/pairs.csv", read_images(folder / "mnist")[1])
    rows = [(*task, answer) for task, answer in tasks.items()]
    write_csv(folder / "pairs/answers.csv", "first second image output tolerance answer", rows)


def _tasks(path, labels):
    """Their table has a block for each pair, and in it a row for each tolerance and method."""
    tasks = {}
    with path.open(newline="") as stream:
        for row in (np.char.strip(row).tolist() for row in csv.reader(stream) if len(row) > 2):
            if row[2].startswith("Q bit"):
                name, bits = NETWORKS.get(row[1][:2]), int(row[2].split()[-1])
            elif row[1] == "Sample ID":
                images = list(map(int, row[3::3]))
            elif row[0].startswith("Error"):
                tolerance = row[0].split("=")[1]
            elif "MILP" in row[1] and name and bits in BITS:
                files = f"{name}_float.onnx", f"{name}_{bits}bit.onnx"
                for image, result in zip(images, row[3::3], strict=True):
                    task = *files, image, labels[image], tolerance
                    tasks[task] = tasks.get(task) or ANSWERS.get(result, "")
    return tasks
