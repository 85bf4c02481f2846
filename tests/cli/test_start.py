"""What stops the command while it loads its libraries ends in one line."""

import subprocess
import sys

import pytest

# Starts the command as its script does, and acts when a module is first looked for.
SCRIPT = """
import resource, signal, sys

class Trap:
    def find_spec(self, name, path, target=None):
        if name == {module!r}:
            sys.meta_path.remove(self)
            {action}

sys.meta_path.insert(0, Trap())
from stairverify.cli import main
sys.exit(main(sys.argv[1:]))
"""
CTRL_C = "signal.raise_signal(signal.SIGINT)"
NO_MORE_MEMORY = "resource.setrlimit(resource.RLIMIT_AS, (2**20, 2**20))"


def stopped(module, action, examples):
    script = SCRIPT.format(module=module, action=action)
    command = [sys.executable, "-c", script, "info", examples / "pumps.onnx"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    return done.returncode, done.stderr


# NumPy's compiled core imports the second, and would report Ctrl-C as a broken installation.
@pytest.mark.parametrize("module", ["numpy", "numpy.core._exceptions", "onnx"])
def test_ctrl_c_during_an_import(module, examples):
    assert stopped(module, CTRL_C, examples) == (130, "stairverify: interrupted\n")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore the limit")
@pytest.mark.parametrize("module", ["numpy.core._multiarray_umath", "onnx.onnx_cpp2py_export"])
def test_a_library_that_does_not_fit_in_memory(module, examples):
    assert stopped(module, NO_MORE_MEMORY, examples) == (1, "stairverify: error: out of memory\n")


def test_the_package_offers_its_names_before_it_loads_them():
    script = (
        "import sys, stairverify as sv; assert 'numpy' not in sys.modules; "
        "assert {'verify', 'Box'} < set(dir(sv)); assert sv.errors.InputError is sv.InputError; "
        "assert not hasattr(sv, 'nothing')"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "part", ["verifiers", "properties.deciding", "runs.workers", "questions.radius"]
)
def test_any_part_may_be_the_first_to_load(part):
    subprocess.run([sys.executable, "-c", f"import stairverify.{part}"], check=True)
