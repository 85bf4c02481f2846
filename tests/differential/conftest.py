import pytest
from differential.harness import ASKED


@pytest.fixture(autouse=True)
def _count_questions(record_property):
    ASKED.clear()
    yield
    record_property("questions", dict(ASKED))
