"""Images are deleted, replaced, copied over and renamed under a running server."""

import errno
import os
import random
import shutil
import subprocess

import pytest

from tests.support.server import attached, make_array, serve, wait_for

SIZE = 1 << 20
OLD, NEW = (random.Random(seed).randbytes(SIZE) for seed in (1, 2))
CACHES = pytest.mark.parametrize("cache", ["host", "none"])


def states(server):
    return [member["state"] for member in server.status()["members"]]


@CACHES
async def test_images_that_can_be_spared_are_failed(short_tmp, cache):
    images = make_array(short_tmp / "array", level=1, members=6, size_bytes=SIZE)
    with serve(*images, "--cache", cache) as server:
        async with attached(server) as nbd:
            await nbd.write(0, [OLD], fua=True)
            copies = [shutil.copy(images[slot], short_tmp / f"copy{slot}") for slot in (0, 1)]
            await nbd.write(0, [NEW], fua=True)

            images[4].rename(short_tmp / "x (deleted)")
            os.link(images[5], short_tmp / "link")
            images[5].unlink()
            await nbd.flush()
            assert server.status()["state"] == "optimal"

            shutil.copy(copies[0], images[0])
            assert await nbd.read(0, SIZE) == NEW
            assert states(server)[0] == "failed"

            copies[1].rename(images[1])
            await nbd.write(0, [NEW[:512]], fua=True)
            assert states(server)[1] == "failed"

            images[2].unlink()
            await nbd.flush()  # with nothing to write
            assert states(server)[2] == "failed"

        images[3].unlink()
        wait_for(lambda: states(server) == ["failed"] * 4 + ["active"] * 2)
        reasons = [member["reason"] for member in server.status()["members"]]
        assert "copied over" in reasons[0] and "replaced" in reasons[1] and "deleted" in reasons[2]
        assert server.stop() == 0


@CACHES
@pytest.mark.parametrize("how", ["rm -r", "one by one"])
async def test_the_only_copy_is_served_until_it_is_rescued(short_tmp, cache, how):
    folder = short_tmp / "it's $(an) array"
    images = make_array(folder, members=3, size_bytes=SIZE)
    with serve(*images, "--cache", cache) as server:
        async with attached(server) as nbd:
            await nbd.write(0, [OLD], fua=True)
            if how == "rm -r":
                shutil.rmtree(folder)
            else:
                images[0].unlink()
                await nbd.flush()
                (short_tmp / "other").write_text("precious")
                (short_tmp / "other").rename(images[1])
            for change in (nbd.flush, lambda: nbd.write(0, [NEW]), lambda: nbd.zero(0, SIZE)):
                with pytest.raises(OSError) as refusal:
                    await change()
                assert refusal.value.errno == errno.EIO
            assert await nbd.read(0, SIZE) == OLD
        status = server.status()
        assert status["state"] == "failed" and "only copy" in status["consequence"]
        (alarm,) = (event for event in server.events() if "DO NOT STOP" in event["event"])
        assert alarm["action"] == status["action"]
        command = status["action"].partition("with: ")[2].partition("; then")[0]
        subprocess.run(command, shell=True, check=True, cwd=short_tmp)
        assert server.stop() == 1
    with serve(folder) as server:
        async with attached(server) as nbd:
            assert await nbd.read(0, SIZE) == OLD
    assert how == "rm -r" or images[1].read_text() == "precious"
