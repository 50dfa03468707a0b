import json
import shutil

import pytest

from tests.recovery.md_arrays import PATTERN


class MdArrays:
    """The arrays that Linux md made, by their names in `md_arrays.KINDS`."""

    def __init__(self, folder, scratch):
        self.folder, self._scratch = folder, scratch
        self._sizes = json.loads((folder / "sizes.json").read_text())

    def members(self, name):
        """Shared by the whole run: use `copy` for any that are to be changed."""
        return sorted((self.folder / name).iterdir())

    def copy(self, name):
        return sorted(shutil.copytree(self.folder / name, self._scratch / name).iterdir())

    def contents(self, name):
        return PATTERN[: self._sizes[name]]


@pytest.fixture
def md_arrays(md_folder, tmp_path):
    return MdArrays(md_folder, tmp_path)
