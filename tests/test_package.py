import ast
import re
import subprocess
import sys
from pathlib import Path

import stairverify as sv

ORDER = ["model", "proof", "mip", "search", "certificates"]
ORDER += ["verifiers", "formats", "properties", "questions", "runs", "experiment", "cli"]


def test_importing_loads_nothing_heavy():
    script = "import sys; from stairverify import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {
        "tensorflow",
        "pandas",
        "matplotlib",
        "numba",
        "onnx",
        "h5py",
        "highspy",
        "pyscipopt",
        "gurobipy",
    }
    assert "numpy" in loaded
    assert not heavy & set(loaded)


def test_imports_point_one_way():
    for place, part in enumerate(ORDER):
        for path in (Path(sv.__file__).parent / part).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("stairverify."):
                    assert node.module.split(".")[1] not in ORDER[place + 1 :], path


def test_only_commands_parse_arguments():
    package = Path(sv.__file__).parent
    for path in package.rglob("*.py"):
        if not path.relative_to(package).as_posix().startswith(("cli/", "experiment/__main__.py")):
            assert not re.search(r"^\s*(import|from) argparse", path.read_text(), re.MULTILINE), (
                path
            )
