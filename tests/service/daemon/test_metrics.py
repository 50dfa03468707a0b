import http.client
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

from tests.support.server import attached, make_array, serve


def scrape(server):
    url = urlsplit(server.output.partition("Metrics:")[2].strip())
    assert url.hostname == "127.0.0.1"
    connection = http.client.HTTPConnection(url.hostname, url.port, timeout=60)
    connection.request("GET", url.path)
    text = connection.getresponse().read().decode()
    connection.close()
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]

    def value(name, **labels):
        (found,) = (s for s in samples if s.name == name and labels.items() <= s.labels.items())
        return found.value

    return value


async def test_metrics_follow_the_array(short_tmp):
    images = make_array(short_tmp, size_bytes=24 << 20)
    images[0].rename(short_tmp / 'a"b\\c\nd\udcff')
    with serve(short_tmp, "--metrics-port", 0, "--rate-limit", "1K") as server:
        async with attached(server) as nbd:
            await nbd.write(0, [b"x" * (24 << 20)])
            value = scrape(server)
        assert value("nbdraid_array_state", state="optimal") == 1
        assert value("nbdraid_connections") == 1
        writes = server.status()["members"][0]["writes"]
        assert value("nbdraid_member_writes_total", slot="0") == writes > 0
        server.call("fail", slot=2)
        value = scrape(server)
        assert value("nbdraid_array_state", state="optimal") == 0
        assert value("nbdraid_array_state", state="degraded") == 1
        assert value("nbdraid_member_state", slot="2", state="failed") == 1
        server.call("add")
        value = scrape(server)
        total = value("nbdraid_task_size_bytes", kind="rebuild")
        assert value("nbdraid_task_done_bytes", kind="rebuild") < total == 24 << 20
