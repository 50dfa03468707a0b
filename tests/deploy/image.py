"""Build the real Dockerfile with buildah, and run it, where no image can be pulled.

The base is Debian, from the host's apt sources. Like the official Python image it has no
compiler, so the build takes the same steps. Everything lies under one folder.
"""

import ast
import json
import os
import shutil
import ssl
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from tests.support.shared_setup import shortened

PROJECT_ROOT = Path(__file__).resolve().parents[2]
DEPLOY = PROJECT_ROOT / "deploy"
# Root in a sandbox may be unable to raise its limits to buildah's defaults.
LIMITS = ["--ulimit", "nofile=4096:4096", "--ulimit", "nproc=4096:4096"]
CA_BUNDLE = "/etc/ssl/certs/ca-certificates.crt"
PIP_SOURCES = ("index-url", "extra-index-url", "find-links")
PIP_SETTINGS = (*PIP_SOURCES, "no-index", "proxy", "trusted-host", "timeout", "default-timeout")


def output_of(*command, timeout=1800, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=timeout, **options
    )
    assert result.returncode == 0, f"{command}\n{shortened(result.stdout + result.stderr)}"
    return result.stdout


def bootstrap(root, packages):
    etc = Path("/etc/apt")
    sources = [*etc.glob("sources.list"), *etc.glob("sources.list.d/*.list")]
    sources += etc.glob("sources.list.d/*.sources")
    settings = output_of("apt-config", "dump", "--no-empty", "Acquire::http", "Acquire::https")
    command = ["mmdebstrap", "--variant=apt", "--format=directory"]
    command += [f"--include={','.join(packages)}", "--dpkgopt=force-unsafe-io"]
    command += [f"--aptopt={line}" for line in settings.splitlines()]
    command += [f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in ("doc", "locale", "man")]
    suite = output_of("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME").strip()
    output_of(*command, suite, root, *sources)


def pip_mounts(folder):
    """Options that give the build this host's package sources and certificate authorities."""
    listed = output_of(sys.executable, "-m", "pip", "config", "list").splitlines()
    found = {}
    for line in sorted(listed, key=lambda line: line.startswith(":env:")):  # variables win
        name, _, value = line.partition("=")
        found[name.rpartition(".")[2]] = " ".join(ast.literal_eval(value).split())
    lines = [f"{name} = {found[name]}" for name in PIP_SETTINGS if name in found]
    (folder / "pip.conf").write_text("\n".join(["[global]", f"cert = {CA_BUNDLE}", *lines, ""]))
    authorities = found.get("cert") or ssl.get_default_verify_paths().cafile or CA_BUNDLE
    mounts = {"/etc/pip.conf": folder / "pip.conf", CA_BUNDLE: authorities}
    for name in PIP_SOURCES:
        for url in map(urlsplit, found.get(name, "").split()):
            if url.scheme in ("", "file") and os.path.isdir(url.path):
                # An index links to files that lie beside it.
                path = Path(url.path) if name == "find-links" else Path(url.path).parent
                mounts[str(path)] = path
    return [f"--volume={source}:{target}:ro" for target, source in mounts.items()]


class Image:
    def __init__(self, folder):
        self._folder = folder
        self._buildah = ["buildah", "--root", folder / "storage", "--runroot", folder / "run"]
        self._environment = os.environ | {"TMPDIR": str(folder), "BUILDAH_ISOLATION": "chroot"}

    def buildah(self, *arguments):
        return output_of(*self._buildah, *arguments, env=self._environment).strip()

    def build(self, extra_packages):
        base = self.buildah("from", "scratch")
        packages = ["python3", "python3-venv", "python3-dev", "passwd", *extra_packages]
        bootstrap(self.buildah("mount", base), packages)
        self.buildah("config", "--env", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", base)
        self.buildah("commit", "--rm", base, "base")
        # The OCI format has no place for a health check.
        options = ["--format=docker", "--pull-never", "--build-arg=BASE=localhost/base", *LIMITS]
        self.buildah("bud", *options, *pip_mounts(self._folder), "--tag=nbdraid", PROJECT_ROOT)

    @property
    def config(self):
        return json.loads(self.buildah("inspect", "--type=image", "nbdraid"))["Docker"]["config"]

    def new_container(self):
        return self.buildah("from", "--pull-never", *LIMITS, "nbdraid")

    def start(self, container, options, command, **streams):
        words = [*self._buildah, "run", *options, container, "--", *command]
        return subprocess.Popen(words, env=self._environment, stdin=subprocess.DEVNULL, **streams)


@contextmanager
def built_image(folder, extra_packages=()):
    folder.mkdir()
    image = Image(folder)
    try:
        image.build(extra_packages)
        yield image
    finally:
        image.buildah("rm", "--all")
        # The overlay driver may leave its folder mounted on itself.
        subprocess.run(["umount", "--quiet", folder / "storage/overlay"], capture_output=True)
        shutil.rmtree(folder)
