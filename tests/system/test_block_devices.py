"""Members that are block devices."""

import shutil
from contextlib import ExitStack

from tests.support.mounts import loop_device
from tests.support.nbd_client import FLUSH, TRIM
from tests.support.server import run
from tests.system.members import blank
from tests.system.subject import KIB, MIB, Subject


def test_lifecycle_of_an_array_on_used_devices(short_tmp):
    with ExitStack() as stack:
        array, devices = Subject(short_tmp), []
        for index, sector_bytes in enumerate([512, 4096, 512, 4096]):
            image = short_tmp / f"device{index}"
            image.write_bytes(bytes(MIB) + array.random.randbytes(3 * MIB))
            devices.append(stack.enter_context(loop_device(image, sector_bytes=sector_bytes)))
        run("create", "--level", 5, *devices[:3])
        with array.serve(members=devices[2::-1]):
            array.settle()
            array.model = bytearray(array.content())
            array.check_redundancy()
            array.scribble(1001, MIB)
            array.run("fail", 1)
            array.scribble(2 * MIB + 3, 700)
            with array.connect() as client:
                assert client.call(TRIM, 3 * MIB, MIB).error == 0
                array.model[3 * MIB : 4 * MIB] = client.read(3 * MIB, MIB)
            array.run("add", devices[3], "--wait")
            array.check_redundancy()
        with array.serve(members=devices[2:]):
            array.check()


def test_a_flush_covers_the_writes_of_another_connection(short_tmp):
    """A loop device's file gets only what has left its cache, so a copy of it is a power cut."""
    images = [blank(short_tmp / f"device{index}", 4 * MIB) for index in range(3)]
    with ExitStack() as stack:
        devices = [stack.enter_context(loop_device(image)) for image in images]
        run("create", "--level", 5, *devices)
        array = stack.enter_context(Subject(short_tmp).serve("--cache", "host", members=devices))
        array.settle()
        data = array.random.randbytes(8 * KIB)
        with array.connect() as writer, array.connect() as flusher:
            writer.write(MIB, data)
            assert not any(data in image.read_bytes() for image in images)
            assert flusher.call(FLUSH).error == 0
            copies = [shutil.copy(image, f"{image}.cut") for image in images]
    for lost in range(3):  # so the parity was flushed as well
        survivors = copies[:lost] + copies[lost + 1 :]
        with array.serve("--read-only", "--force", members=survivors), array.connect() as client:
            assert client.read(MIB, len(data)) == data
