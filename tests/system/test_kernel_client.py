"""The Linux kernel keeps ext4 on /dev/nbd0 while a member fails under it."""

import time
from concurrent.futures import ThreadPoolExecutor

from tests.support.guest import run_guest
from tests.system.subject import MIB, tool

# The two sides signal to each other in pages beyond the end of the filesystem.
GUEST_PAGE, HOST_PAGE = 12000, 12001
DELETED = "this-file-is-deleted"

SCRIPT = f"""
set -e
nbd-client $NBD_HOST $NBD_PORT /dev/nbd0
mkfs.ext4 -q -b 4096 /dev/nbd0 40M
mount /dev/nbd0 /mnt
head -c 300000 /dev/urandom >/tmp/noise
yes {DELETED} | head -c 4096 >/tmp/page

count=0
write_file() {{
    count=$((count + 1))
    (echo $count; cat /tmp/noise) >/tmp/file
    name=file$((count % 64))
    dd if=/tmp/file of=/mnt/$name bs=1M conv=fsync status=none
    md5sum /tmp/file | sed "s|/tmp/file|/mnt/$name|" >/tmp/$name.md5
}}
has_failed() {{
    dd if=/dev/nbd0 bs=4k skip={HOST_PAGE} count=1 iflag=direct status=none | grep -q failed
}}
write_file; write_file
echo writing | dd of=/dev/nbd0 bs=4k seek={GUEST_PAGE} conv=sync,fsync status=none
until has_failed; do write_file; done
write_file; write_file

for power in 1 2 3 4 5 6 7 8 9 10; do cat /tmp/page /tmp/page >/tmp/2; mv /tmp/2 /tmp/page; done
cp /tmp/page /mnt/deleted; sync
rm /mnt/deleted; sync
fstrim /mnt
umount /mnt
nbd-client -d /dev/nbd0

nbd-client $NBD_HOST $NBD_PORT /dev/nbd1
e2fsck -fn /dev/nbd1
mount -o ro /dev/nbd1 /mnt
cat /tmp/*.md5 | md5sum -c
umount /mnt
nbd-client -d /dev/nbd1
"""


def test_ext4_survives_a_member_failure(array, short_tmp):
    array.create(5, 4, "48M")
    with ThreadPoolExecutor() as pool, array.connect() as client:
        guest = pool.submit(run_guest, SCRIPT, nbd_socket=array.socket)
        while client.read(GUEST_PAGE * 4096, 7) != b"writing" and not guest.done():
            time.sleep(0.1)
        array.run("fail", 2)
        client.write(HOST_PAGE * 4096, b"failed")
        output = guest.result()
    assert output.count(": OK") >= 4
    assert array.status()["state"] == "degraded"

    array.model = bytearray(array.content())
    assert DELETED.encode() not in array.model
    assert sum(length for _, length in array.data_ranges()) < (8 + output.count(": OK") / 3) * MIB
    array.run("add", "--wait")
    array.run("fail", 0)
    array.check()
    (short_tmp / "filesystem").write_bytes(array.model)
    tool("e2fsck", "-fn", short_tmp / "filesystem")
