from functools import cache

import pytest
from audit.proofs import barely_true


@pytest.fixture(scope="session")
def proof(tmp_path_factory):
    """A family's certificate for a seed, its network, and the best input for each violation."""

    @cache
    def made(family, seed):
        verdict, net, best = barely_true(family, seed, tmp_path_factory.mktemp(family.__name__))
        assert verdict.status == "robust"
        return verdict.certificate, net, best

    return made
