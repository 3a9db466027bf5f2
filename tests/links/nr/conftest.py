import numpy as np
import pytest


@pytest.fixture
def rng(request):
    """A generator that starts from the SEED of the test's file."""
    return np.random.default_rng(request.module.SEED)
