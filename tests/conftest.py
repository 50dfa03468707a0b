"""Fixtures and settings for every test."""

import fcntl
import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

PROJECT_ROOT = Path(__file__).resolve().parent.parent

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Debian keeps mkfs, mdadm and the like off the path of users other than root.
os.environ["PATH"] += ":/usr/sbin:/sbin"


@pytest.fixture
def short_tmp():
    """A directory in which a Unix socket's path stays under the limit of 107 bytes."""
    with tempfile.TemporaryDirectory(prefix="nr", dir="/tmp") as name:
        yield Path(name)


@pytest.fixture(scope="session")
def md_samples(tmp_path_factory):
    """A directory of arrays made by Linux md, each a folder with images and `array.json`.

    The whole run shares it: copy a member before writing to it.
    """
    archive = PROJECT_ROOT.parent / "shared/data/md-arrays.tar.xz"
    if not archive.exists():
        pytest.skip("the sample arrays made by Linux md are not on this machine")
    base = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        base = base.parent
    samples = base / "md-public"
    with open(base / "md-samples.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not samples.exists():
            with tempfile.TemporaryDirectory(dir=base) as work:
                subprocess.run(["tar", "-xSf", archive, "-C", work], check=True)
                Path(work, "md-public").rename(samples)
    return samples
