import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("POFD_CACHE", "off")  # commands under test leave the home folder alone
# Most of the tests' time is compiling, which this halves. .ci/run has one pass without it.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault(
    "OMP_NUM_THREADS", "1"
)  # idle BLAS threads would take the other worker's core

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of observed maps and reference files that may sit beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("../shared, with other people's maps and beams, is not beside this checkout")
    return SHARED
