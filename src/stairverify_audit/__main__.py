"""Check certificates. Exits with 0 if all hold, 1 if one does not, and 2 for an unreadable file."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from stairverify_audit.files import RefusalError, require
from stairverify_audit.network import Network
from stairverify_audit.order import refuted_by_order
from stairverify_audit.root import Root
from stairverify_audit.search import Search
from stairverify_audit.statement import Certificate


def replay(network: Network, certificate: Certificate) -> bool:
    """It refuses unless the steps refute every violation."""
    require(certificate.header["network"] == network.digest, "it is about another network")
    root, refuted = Root(network, certificate), set[int]()
    for rule, witness in certificate.steps():
        if rule == "search":
            root.refresh(len(root.layers))
            search = Search(root, certificate, **witness)
        elif rule == "order":
            refuted.update(refuted_by_order(network, certificate))
        elif rule == "conclude":
            refuted.update(search.refuted())
        else:
            getattr(root if hasattr(Root, rule) else search, rule)(**witness)
    root.refresh(len(root.layers))
    refuted.update(certificate.violation[root.box.limits[1, 0, network.size :] < root.floors])
    require(refuted.issuperset(certificate.violation), "its steps leave a violation open")
    return True


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="stairverify-audit", description=__doc__)
    parser.add_argument("network", metavar="NETWORK", type=Path, help="the folder's network.npz")
    parser.add_argument("certificates", metavar="CERTIFICATE", type=Path, nargs="+")
    options, code = parser.parse_args(arguments), 0
    if not (network := _attempt(options.network, Network, options.network)):
        return 2
    _say(f"{options.network}: SHA-256 {network.digest}")
    # A pattern for the whole folder names the network too.
    for path in [p for p in options.certificates if p != options.network] or [options.network]:
        if certificate := _attempt(path, Certificate, path, network):
            holds = _attempt(path, replay, network, certificate)
            _say(f"{path}: {'holds' if holds else 'NOT PROVED'}: {certificate.text}")
        code = max(code, 2 if not certificate else 0 if holds else 1)
    return code


def _attempt(path: Path, work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return work(*arguments)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:  # whatever a damaged file makes a step raise, it is no proof
        cause = str(getattr(error, "strerror", error))[:200]
        if not isinstance(error, RefusalError | OSError):
            cause = f"it is damaged ({type(error).__name__}: {cause})"
        _say(f"stairverify-audit: {path}: {cause}", sys.stderr)


def _say(line: str, stream: Any = None) -> None:
    """A file's name must not break the line or send the terminal commands."""
    print("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), file=stream, flush=True)


if __name__ == "__main__":
    sys.exit(main())
