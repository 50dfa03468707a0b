"""For an image that is not raw: the command that makes it usable."""

import hashlib
import os
import re
import shlex
import tempfile
from dataclasses import dataclass
from urllib.parse import quote

from nbdraid.ondisk.signatures import Container

_DECOMPRESSORS = {"gzip", "xz", "zstd", "bzip2", "lz4"}


@dataclass(frozen=True)
class Conversion:
    """A shell command that changes no existing file, and the member to name once it has run."""

    command: str
    result: str


def conversion(path: str, container: Container, *, has_map: bool) -> Conversion | None:
    """With `has_map` the result is a file of the same stem, since a map applies to no URI."""
    path = os.path.abspath(path)
    source, stem = shlex.quote(path), os.path.splitext(path)[0]
    if container.format in _DECOMPRESSORS:
        raw = _unused(stem, "" if os.path.splitext(stem)[1] else ".img")
        store = f"dd of={shlex.quote(raw)} bs=1M iflag=fullblock conv=excl,sparse"
        return Conversion(f"{container.format} -dc < {source} | {store}", raw)
    if container.format == "ewf":
        folder = _unused(stem, ".ewf")
        command = f"mkdir {shlex.quote(folder)} && ewfmount {source} {shlex.quote(folder)}"
        return Conversion(command, os.path.join(folder, "ewf1"))
    if not container.format:
        return None
    if has_map:
        raw = _unused(stem, ".img")
        words = ["qemu-img", "convert", "-f", container.format, "-O", "raw", path, raw]
        return Conversion(shlex.join(words), raw)
    # A socket's path must be short, and the image may lie on read-only media.
    digest = hashlib.blake2b(os.fsencode(path), digest_size=4).hexdigest()
    label = re.sub(r"[^A-Za-z0-9]", "", os.path.basename(stem))[:16]
    base = os.path.join(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir(), label + digest)
    words = ["qemu-nbd", "-r", "-f", container.format, "--persistent", "--shared=8", "--fork"]
    words += [f"--pid-file={base}.pid", f"--socket={base}.sock", path]
    return Conversion(shlex.join(words), f"nbd+unix:///?socket={quote(os.fsencode(base))}.sock")


def _unused(stem: str, ending: str) -> str:
    """A free name beside the image, or in the working directory if its folder is read-only."""
    if not os.access(os.path.dirname(stem), os.W_OK):
        stem = os.path.abspath(os.path.basename(stem))
    while os.path.lexists(stem + ending):
        ending += ".raw"
    return stem + ending
