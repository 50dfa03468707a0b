"""What is remembered of scrubs, and the schedule that counts from it."""

import json
import time
from dataclasses import replace
from uuid import UUID

from nbdraid.ondisk.history import SLOT_BYTES, SLOT_OFFSETS, decode_history, encode_history
from tests.service.daemon.test_metrics import scrape
from tests.service.monitor.test_events import fill, history, kinds, scrubbed
from tests.support.server import make_array, run, serve, wait_for

DAY = 86400


async def test_mismatches_stay_until_a_scrub_of_everything_leaves_none(short_tmp):
    make_array(short_tmp, size_bytes=24 << 20)
    with serve(short_tmp) as server:
        await fill(server)
        server.call("inject", slot=0, kind="corrupt")
        found = scrubbed(server)["scrub"]
    assert found["mismatches"] == 1 and found["findings"]
    assert json.loads(run("status", short_tmp, "--json").stdout)["scrub"] == found
    with serve(short_tmp, "--metrics-port", 0) as server:
        assert server.status()["scrub"] == found
        assert "1 stripe not repaired; run: nbdraid scrub" in server.run("status").stdout
        value = scrape(server)
        assert value("nbdraid_scrub_unrepaired") == 1
        assert value("nbdraid_scrub_finished_timestamp_seconds") == found["finished_at"]
        server.call("fail", slot=0)
        status = scrubbed(server)  # which has nothing to compare
        assert (status["scrub"]["mismatches"], status["unrepaired_mismatches"]) == (0, 1)
        server.call("add")
        assert scrubbed(server, repair=True)["unrepaired_mismatches"] == 0
    status = json.loads(run("status", short_tmp, "--json").stdout)
    assert status["unrepaired_mismatches"] == 0 and status["scrubbed_at"] > found["finished_at"]


def backdate(images, uuid, **times):
    for image in images:
        with open(image, "r+b") as file:
            for offset in SLOT_OFFSETS:
                file.seek(offset)
                if found := decode_history(file.read(SLOT_BYTES), UUID(uuid).bytes):
                    file.seek(offset)
                    file.write(encode_history(replace(found, **times), UUID(uuid).bytes))


def test_the_schedule_counts_from_the_last_scrub_or_else_the_first_start(short_tmp):
    images, options = make_array(short_tmp), ("--scrub-interval", "30d", "--metrics-port", 0)
    with serve(short_tmp, *options) as server:
        status = server.status()
    assert (status["scrub"], status["scrubbed_at"]) == (None, None)

    backdate(images, status["uuid"], began_at=time.time() - 31 * DAY)
    with serve(short_tmp, *options) as server:
        wait_for(lambda: server.status()["scrubbed_at"])

    backdate(images, status["uuid"], scrubbed_at=time.time() - 29 * DAY)
    with serve(short_tmp, *options) as server:
        assert scrape(server)("nbdraid_scrub_age_seconds") // DAY == 29
        assert kinds(history(server)).count("scrub-started") == 1

    backdate(images, status["uuid"], scrubbed_at=time.time() - 31 * DAY)
    with serve(short_tmp, *options) as server:
        wait_for(lambda: kinds(history(server)).count("scrub-finished") == 2)
        assert scrape(server)("nbdraid_scrub_age_seconds") < DAY
