"""The paper's 4-bit network, the only one of the four that its authors published."""

import io
import pickle
from pathlib import Path
from typing import Any, NoReturn

import stairverify as sv
from stairverify.errors import InputError
from stairverify.experiment import download, networks, plan
from stairverify.files import atomic_write

URL = (
    "https://raw.githubusercontent.com/chase-geyer/LinSepVerify/"
    "5ac77f572e508db4e5a92c1ba5fc137800627134/models/MNIST-DoReFa4_Dense256-Dense256.pkl"
)
DIGEST = "da3eec4be68824da3301493249d4970ea576739f051eacfe3c601f57e5a4fdee"
# In a run's folder: the weights, and a note that is empty unless they could not be had.
WEIGHTS, NOTE = "data/authors.pkl", "data/authors.txt"


def fetch(file: Path | None, output: Path) -> None:
    try:
        content = download.from_file(file) if file else download.from_url(URL)
        download.checked(content, DIGEST, file or URL)
    except InputError as error:
        raise InputError(f"{error}. Name a good copy in the config key authors_file") from None
    with atomic_write(output) as stream:
        stream.write(content)


def try_to_fetch(file: Path | None, run: Path) -> None:
    reason = ""
    try:
        if not (run / WEIGHTS).exists():
            fetch(file, run / WEIGHTS)
    except InputError as error:
        reason = f"{error}, or delete {run / NOTE} to try again."
    with atomic_write(run / NOTE) as stream:
        stream.write(reason.encode())


def why_absent(run: Path) -> str:
    """Empty unless the weights were looked for in vain."""
    if (run / WEIGHTS).exists() or not (run / NOTE).exists():
        return ""
    return (run / NOTE).read_text(encoding="utf-8")


def without_absent(config: plan.Config, run: Path) -> plan.Config:
    """The config that the run can meet. Its `left_out` names the networks that it lost."""
    absent = plan.optional_names(config)
    if not absent or not why_absent(run):
        return config
    met: dict[str, Any] = {**config, "left_out": absent}
    met["networks"] = [entry for entry in config["networks"] if entry["name"] not in absent]
    for name in plan.METHODS.keys() & config.keys():
        if (chosen := config[name]["networks"]) != "all":
            met[name] = {**config[name], "networks": [n for n in chosen if n not in absent]}
    return met


def read(weights: Path) -> sv.Network:
    content = download.checked(download.from_file(weights), DIGEST, weights)
    return networks.dense_network(nested_lists(content), sv.dorefa(4))


def nested_lists(pickled: bytes) -> Any:
    return _ListUnpickler(io.BytesIO(pickled)).load()


class _ListUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise InputError(f"the weights hold {module}.{name}, where only lists are allowed")
