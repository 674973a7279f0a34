import os
from pathlib import Path

import pytest

# The workers already fill the cores, and idle BLAS threads would spin beside them. This precedes numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def records():
    """The folder of measured records, which are other people's and stay outside the repository."""
    folder = os.environ.get("IDCONTROL_RECORDS")
    if not folder:
        pytest.skip("IDCONTROL_RECORDS does not name the folder of measured records")
    return Path(folder)
