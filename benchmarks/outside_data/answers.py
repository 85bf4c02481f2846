"""What others computed: the authors' Big-M optima, and the answers of VNN-COMP 2021."""

import gzip

import numpy as np

from outside_data.files import read_images, write, write_csv
from stairverify.experiment import authors

OPTIMA = 40
# What most entrants answered (GitHub `stanleybak/vnncomp2021_results`).
BROKEN_DIGITS = {(0, 0.05), (1, 0.05), (3, 0.05), (5, 0.05)}
VNNCOMP = {  # by benchmark and time limit
    ("test", 60): [
        *((f"test_{size}", f"test_{size}", "unsat") for size in ("nano", "tiny", "small")),
        *((f"test_{answer}", "test_prop", answer) for answer in ("sat", "unsat")),
    ],
    ("mnistfc", 120): [
        (
            "mnist-net_256x2",
            f"prop_{image}_{epsilon}",
            "sat" if (image, epsilon) in BROKEN_DIGITS else "unsat",
        )
        for image in range(7)
        for epsilon in (0.03, 0.05)
        if (image, epsilon) != (1, 0.03)
    ],
    ("acasxu", 116): [
        (f"ACASXU_run2a_{network}_batch_2000", f"prop_{number}", answer)
        for network, number, answer in [
            ("1_1", 1, "unsat"),
            ("1_1", 4, "unsat"),
            ("2_1", 2, "sat"),
            ("2_1", 3, "unsat"),
            ("1_9", 3, "sat"),
            ("1_1", 6, "unsat"),
        ]
    ],
}


def authors_optima(folder):
    """Evenly spaced rows of their table, whose images are found in the test set by their pixels."""
    pixels, _ = read_images(folder / "mnist")
    number = {image.tobytes(): at for at, image in enumerate(pixels)}
    scaled = np.array(authors.nested_lists((folder / "sources/authors_images.pkl").read_bytes()))
    theirs = [number[image.tobytes()] for image in np.rint((scaled + 1) * 127.5).astype(np.uint8)]
    _, *lines = map(str.split, (folder / "sources/authors_optima.tsv").read_text().splitlines())
    rows = [
        (theirs[int(image) - 1], label, target, epsilon, optimum)
        for image, target, epsilon, optimum, label in lines[:: len(lines) // OPTIMA][:OPTIMA]
    ]
    heading = "test_image label target epsilon optimum_without_output_bias"
    write_csv(folder / "authors/bigm_lp_optima.csv", heading, rows)


def vnncomp(folder):
    rows = [
        (f"{benchmark}/{model}.onnx", f"{benchmark}/{spec}.vnnlib", seconds, answer)
        for (benchmark, seconds), instances in VNNCOMP.items()
        for model, spec, answer in instances
    ]
    write_csv(folder / "vnncomp/answers.csv", "model spec timeout_s answer", rows)
    name = "traffic_signs_48_1678_eps1.vnnlib"
    packed = gzip.compress((folder / "sources" / name).read_bytes(), mtime=0)
    write(folder / f"vnncomp/{name}.gz", packed)
