"""`iostat` counts every request once, whichever way it goes through the server."""

import asyncio
import json

import pytest

from tests.service.daemon.test_metrics import scrape
from tests.support.server import attached, make_array, run, serve

K = 1024


@pytest.mark.parametrize("cache", ["host", "none"])
async def test_requests_and_bytes_are_counted_exactly(short_tmp, cache):
    make_array(short_tmp, level=1, members=2, size_bytes=16 << 20)
    lengths = [*[4 * K] * 100, *[64 * K] * 9, 512, 300 * K, 2048 * K]
    spans = [(sum(lengths[:index]), length) for index, length in enumerate(lengths)]
    with serve(short_tmp, "--cache", cache, "--metrics-port", 0) as server:
        async with attached(server) as nbd:
            await asyncio.gather(*(nbd.write(at, [b"x" * length]) for at, length in spans))
            await asyncio.gather(*(nbd.read(*span) for span in spans))
            for at, length in reversed(spans):
                await nbd.write(at, [b"y" * length])
                await nbd.read(at, length)
            await nbd.flush()
        report, value = json.loads(server.run("iostat", "--json").stdout), scrape(server)
    array, members, total_bytes = report["array"], report["members"], 2 * sum(lengths)
    assert (array["reads"], array["writes"], array["flushes"]) == (224, 224, 1)
    assert array["read_bytes"] == array["write_bytes"] == total_bytes
    assert (array["queued"], array["errors"]) == (0, 0) and array["read_latency_seconds"] > 0
    assert [member["write_bytes"] for member in members] == [total_bytes] * 2
    assert sum(member["read_bytes"] for member in members) == total_bytes
    assert value("nbdraid_request_duration_seconds_bucket", op="read", le="+Inf") == 224
    assert value("nbdraid_request_bytes_total", op="write") == total_bytes


async def test_a_slow_member_shows_in_latency_and_a_hung_one_in_the_queue(short_tmp):
    make_array(short_tmp, level=1, members=2)
    with serve(short_tmp, "--member-timeout", 600, "--metrics-port", 0) as server:
        async with attached(server) as nbd:
            server.call("inject", slot=1, kind="delay", ms=60)
            await nbd.write(0, [bytes(4 * K)])
            report, value = json.loads(server.run("iostat", "--json").stdout), scrape(server)
            assert report["array"]["write_latency_seconds"] > 0.05
            assert report["members"][1]["write_latency_seconds"] > 0.05
            bucket = "nbdraid_member_io_duration_seconds_bucket"
            assert [value(bucket, slot="1", op="write", le=le) for le in ("0.05", "+Inf")] == [0, 1]

            server.call("inject", slot=1, kind="hang")
            writing = asyncio.ensure_future(nbd.write(0, [bytes(4 * K)]))
            while not server.call("iostat")["members"][1]["queued"]:
                await asyncio.sleep(0.01)
            await asyncio.sleep(0)
            lines = server.run("iostat", 0.05, "--count", 2, "--json").stdout.splitlines()
            rows = [json.loads(line)["array"] for line in lines]
            assert [(row["writes"], row["queued"]) for row in rows] == [(0, 1)] * 2
            server.call("inject", slot=1, kind="clear")
            await writing
        text = server.run("iostat").stdout.splitlines()
    assert [line.split()[0] for line in text] == ["SLOT", "all", "0", "1"]
    assert "is not being served" in run("iostat", short_tmp, check=False).stderr
