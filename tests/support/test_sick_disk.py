"""The kernel meets each fault of a sick disk."""

import errno
import os
import threading
import time

import pytest

from tests.support.sick_disk import evict, new_sick_disk


@pytest.mark.parametrize("filesystem", [None, "ext4", "xfs"])
def test_a_bad_sector_and_a_lost_write_back(sick_disk, filesystem):
    disk = sick_disk(16 << 20, filesystem=filesystem, sector_bytes=4096)
    member, data = disk.member(1 << 20), os.urandom(4096)
    with open(member, "r+b", buffering=0) as file:
        fd = file.fileno()
        os.pwrite(fd, data, 0)
        os.fsync(fd)
        disk.spoil(member, 0, 4096)
        with pytest.raises(OSError, match=os.strerror(errno.EIO)):
            os.pread(fd, 4096, 0)
        os.pwrite(fd, data, 0)
        os.fsync(fd)
        evict(member)
        assert os.pread(fd, 4096, 0) == data

        os.pwrite(fd, bytes(4096), 0)
        disk.lose_write_back(member)
        assert os.pread(fd, 4096, 0) == data


def test_a_hung_disk_is_removed(sick_disk):
    with new_sick_disk(1 << 20) as disk:
        disk.hang = 1
        reader = threading.Thread(target=disk.device.read_bytes)
        reader.start()
        while not disk.held:
            time.sleep(0.005)
        assert reader.is_alive()
    reader.join()
    assert not disk.file.parent.exists()
