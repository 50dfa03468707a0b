"""The kernels on emulated CPUs, and on this one, with buffers that end at a faulting page."""

import platform
import random
import struct
import subprocess
from pathlib import Path

import nbdraid.parity
from nbdraid.parity import BACKENDS, reference

SOURCE = Path(nbdraid.parity.__file__).parent
AT_START = 64


def build(compiler, directory):
    program = directory / "driver"
    files = [Path(__file__).with_name("driver.c"), SOURCE / "kernels.c"]
    flags = ["-O3", "-static", "-Wall", "-Wextra", "-Werror", "-I", SOURCE]
    subprocess.run([compiler, *flags, *files, "-o", program], check=True)
    return program


def jobs():
    """Each job as the driver reads it, with the answer of the Python reference."""
    rng = random.Random(1)
    shapes = [(length, rng.randrange(6)) for length in range(600)] + [(4099, 32), (60001, 3)]
    cases = [(length, [rng.randbytes(length) for _ in range(count)]) for length, count in shapes]
    for length, sources in cases:
        for outputs in (1, 2):
            choices = [b"\1" * len(sources), rng.randbytes(len(sources))]
            yield job(length, sources, [rng.choice(choices) for _ in range(outputs)], rng)
    for factor in range(256):
        yield job(256, [bytes(range(256))], [bytes([factor])], rng)


def job(length, sources, rows, rng):
    slack = rng.choice([0, AT_START, rng.randrange(64)])
    outs = [bytearray(length) for _ in rows]
    for out, row in zip(outs, rows, strict=True):
        reference.combine(out, sources, row)
    header = struct.pack("<4I", len(rows), len(sources), length, slack)
    return b"".join([header, *rows, *sources]), b"".join(outs)


def checked_kernels(*command):
    """Run every job, compare every answer, and return the names of the kernels that ran."""
    requests, answers = zip(*jobs(), strict=True)
    result = subprocess.run(command, input=b"".join(requests), stdout=subprocess.PIPE, check=True)
    line, output = result.stdout.split(b"\n", 1)
    names, at = line.decode().split(), 0
    for index, answer in enumerate(answers):
        for name in names:
            assert output[at : at + len(answer)] == answer, f"{name}, job {index}"
            at += len(answer)
    assert at == len(output)
    return names


def test_neon(tmp_path):
    program = build("aarch64-linux-gnu-gcc", tmp_path)
    assert checked_kernels("qemu-aarch64", program) == ["neon", "portable"]


def test_one_x86_build_picks_only_kernels_that_the_cpu_has(tmp_path):
    program = build("x86_64-linux-gnu-gcc", tmp_path)
    assert checked_kernels("qemu-x86_64", "-cpu", "Nehalem", program) == ["portable"]
    assert checked_kernels("qemu-x86_64", "-cpu", "Haswell", program) == ["avx2", "portable"]
    if platform.machine() == "x86_64":
        assert [*checked_kernels(program), "python"] == list(BACKENDS)
