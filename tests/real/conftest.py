import os
import shutil
import tempfile
from pathlib import Path

import pytest

from harness import LIBRARY


@pytest.fixture(scope="session")
def public():
    """A folder that servers can reach as another user, which pytest's own are not."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


@pytest.fixture(scope="session")
def library(public):
    """A copy of libmm.so, or of the file that MM_TEST_LIBRARY names."""
    copy = public / "libmm.so"
    shutil.copyfile(os.environ.get("MM_TEST_LIBRARY", LIBRARY), copy)
    copy.chmod(0o755)
    return copy
