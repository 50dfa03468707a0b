"""Fixtures and settings for every test."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.recovery import md_arrays as array_recipes
from tests.recovery import md_samples as sample_recipes
from tests.support import shared_setup
from tests.support.guest import copy_from_cache
from tests.support.sick_disk import SickDisks

TESTS = Path(__file__).resolve().parent
SLOW_PATHS = [
    # These boot a guest, build something or run several servers.
    *("deploy", "recovery", "remote", "soak", "system", "test_install.py"),
    # These search or sample many states.
    *("crash/test_mutations.py", "verify/test_counterexamples.py", "verify/test_shipped.py"),
    *("reliability/test_paper.py", "reliability/test_simulate.py"),
]
SLOW_FIXTURES = {"md_folder", "sick_disk"}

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


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="leave out slow tests and those that start a process"
    )


@pytest.hookimpl(tryfirst=True)  # so that `-m slow` sees the derived markers
def pytest_collection_modifyitems(config, items):
    slow, others = [], []
    for item in items:
        name = item.path.relative_to(TESTS).as_posix()
        if name.startswith(tuple(SLOW_PATHS)) or SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")
        (slow if item.get_closest_marker("slow") else others).append(item)
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=slow)
        items[:] = others
    else:
        items[:] = slow + others  # a slow test that started last would leave the other cores idle


@pytest.fixture(scope="session", autouse=True)
def _skip_processes_if_quick(pytestconfig):
    """Root, the guest and Debian's tools are all reached through a new process."""

    def skip(*args, **options):
        pytest.skip("--quick leaves out tests that start a process")

    with pytest.MonkeyPatch.context() as patch:
        if pytestconfig.getoption("quick"):
            patch.setattr(subprocess.Popen, "__init__", skip)
        yield


@pytest.fixture(scope="session", autouse=True)
def _share_run_folder(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared_setup.run_folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture
def short_tmp():
    """A directory in which a Unix socket's path stays under the limit of 107 bytes."""
    with tempfile.TemporaryDirectory(prefix="nr", dir="/tmp") as name:
        yield Path(name)


# Not session-scoped: pytest would repeat a session fixture's failure for every test.
@pytest.fixture
def md_folder():
    """All that Linux md made in one boot. The run shares it: copy a member before writing to it."""
    folder = shared_setup.run_folder / "md-arrays"
    recipes = [array_recipes.__file__, sample_recipes.__file__]
    shared_setup.once_per_run(
        folder.name, lambda: copy_from_cache(folder, array_recipes.build, recipes)
    )
    return folder


@pytest.fixture
def md_samples(md_folder):
    """Ten everyday arrays made by Linux md, each a folder with images and `array.json`."""
    return md_folder / "samples"


@pytest.fixture
def sick_disk():
    """Makes disks that fail below the kernel. See tests/support/sick_disk.py."""
    with SickDisks() as disks:
        yield disks


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    finally:
        if disks := item.funcargs.get("sick_disk"):
            disks.heal()
