"""The C extensions. Everything else is in pyproject.toml."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "nbdraid.parity._native",
            sources=["nbdraid/parity/_native.c", "nbdraid/parity/kernels.c"],
            depends=["nbdraid/parity/kernels.h", "nbdraid/parity/kernel_loop.h"],
            # No -march: the kernel is chosen at run time, so one build suits every CPU.
            extra_compile_args=["-O3", "-fvisibility=hidden"],
            # Without a compiler the install succeeds, and parity is computed in Python.
            optional=True,
        ),
        Extension(
            "nbdraid.checksum._native",
            sources=["nbdraid/checksum/_native.c", "nbdraid/checksum/crc32c.c"],
            depends=["nbdraid/checksum/crc32c.h", "nbdraid/checksum/entries.h"],
            extra_compile_args=["-O3", "-fvisibility=hidden"],
            optional=True,
        ),
        Extension(
            "nbdraid.array.io._runner",
            sources=["nbdraid/array/io/_runner.c"],
            depends=[
                "nbdraid/parity/kernels.h",
                "nbdraid/checksum/crc32c.h",
                "nbdraid/checksum/entries.h",
            ],
            extra_compile_args=["-O2", "-fvisibility=hidden"],
            optional=True,
        ),
        Extension(
            "nbdraid.disk.local._uring",
            sources=["nbdraid/disk/local/_uring.c"],
            depends=["nbdraid/disk/local/thread_pool.h"],
            extra_compile_args=["-O2", "-fvisibility=hidden"],
            optional=True,  # without it, direct I/O goes through Python's threads
        ),
    ]
)
