"""Reading networks from files."""

from stairverify.files import PathLike
from stairverify.model.network import Network
from stairverify.model.network_file import read_layers


def load(path: PathLike) -> Network:
    """Read a network that `Network.save` wrote."""
    return Network(read_layers(path))
