import fcntl
import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.recovery import md_arrays as recipes


class Zoo:
    def __init__(self, folder, scratch):
        self.folder, self._scratch = folder, scratch
        self._sizes = json.loads((folder / "sizes.json").read_text())

    def members(self, name):
        """Shared by the whole run: use `copy` for any that are to be changed."""
        return sorted((self.folder / name).iterdir())

    def copy(self, name):
        return sorted(shutil.copytree(self.folder / name, self._scratch / name).iterdir())

    def contents(self, name):
        return recipes.PATTERN[: self._sizes[name]]


@pytest.fixture(scope="session")
def zoo_folder(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
    with open(base / "zoo.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (base / "zoo").exists():
            work = Path(tempfile.mkdtemp(dir=base))
            recipes.build(work)
            work.rename(base / "zoo")
    return base / "zoo"


@pytest.fixture
def zoo(zoo_folder, tmp_path):
    return Zoo(zoo_folder, tmp_path)
