"""The dashboard's queries, put to a real Prometheus that scrapes a real server."""

import json
import math
import re
import subprocess
import time
import urllib.request
from contextlib import contextmanager
from urllib.error import HTTPError
from urllib.parse import urlencode

from tests.deploy.image import DEPLOY
from tests.support.server import DEADLINE_SECONDS, attached, make_array, serve, wait_for

DASHBOARD = json.loads((DEPLOY / "grafana.json").read_text())
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def prometheus(folder, target):
    """Yields a function that evaluates a query."""
    job = {"job_name": "nbdraid", "scrape_interval": "1s"}
    job["static_configs"] = [{"targets": [target]}]
    (folder / "config").write_text(json.dumps({"scrape_configs": [job]}))
    words = "--config.file=config", "--storage.tsdb.path=tsdb", "--web.listen-address=127.0.0.1:0"
    with open(log := folder / "log", "w") as output:
        process = subprocess.Popen(["prometheus", *words], cwd=folder, stderr=output)

    def address():
        assert process.poll() is None, log.read_text()
        text = log.read_text()
        return "ready to receive" in text and re.search(r"address=(127.0.0.1:[1-9]\d*)", text)

    def query(expression):
        url = f"http://{listening}/api/v1/query?{urlencode({'query': expression})}"
        try:
            with DIRECT.open(url, timeout=DEADLINE_SECONDS) as reply:
                return json.load(reply)["data"]["result"]
        except HTTPError as error:
            raise AssertionError(f"{expression}: {error.read()}") from None

    try:
        listening = wait_for(address)[1]
        yield query
    finally:
        process.kill()
        process.wait()


async def test_every_query_gives_numbers_with_the_labels_of_its_legend(short_tmp):
    make_array(short_tmp / "array", size_bytes=24 << 20)
    with serve(short_tmp / "array", "--metrics-port", 0, "--rate-limit", "1K") as server:
        target = re.search(r"http://(.*)/metrics", server.output)[1]
        with prometheus(short_tmp, target) as query:
            async with attached(server) as nbd:
                await nbd.write(0, [b"x" * (24 << 20)])
                server.call("scrub")
                deadline = time.monotonic() + DEADLINE_SECONDS
                # Rates need two scrapes with requests between them.
                while not query('increase(nbdraid_request_bytes_total{op="read"}[5m]) > 0'):
                    assert time.monotonic() < deadline
                    await nbd.write(0, [await nbd.read(0, 4096)])
                    await nbd.flush()
                    time.sleep(0.1)

            variable = DASHBOARD["templating"]["list"][1]
            series, label = re.fullmatch(
                r"label_values\((\w+), (\w+)\)", variable["query"]
            ).groups()
            assert [each["metric"][label] for each in query(series)] == [target]
            targets = [each for panel in DASHBOARD["panels"] for each in panel["targets"]]
            assert len(targets) >= len(DASHBOARD["panels"]) > 10
            for each in targets:
                expression = each["expr"].replace(f"${variable['name']}", target)
                found = query(expression.replace("$__rate_interval", "5m"))
                assert any(math.isfinite(float(row["value"][1])) for row in found), expression
                shown = set(re.findall(r"{{(\w+)}}", each["legendFormat"]))
                assert all(shown <= row["metric"].keys() for row in found), expression
