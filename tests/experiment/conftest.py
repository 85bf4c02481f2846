import pytest
from experiment.small_run import SmallRun


@pytest.fixture
def run(tmp_path):
    return SmallRun(tmp_path / "run")
