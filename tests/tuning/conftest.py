import pytest


@pytest.fixture(autouse=True)
def _optimized_models(optimized):
    """The Gaussian processes are compiled once, and then run for every trial."""
