"""The alert rules: valid, firing when they should, and built on metrics that exist."""

import re
import urllib.request
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.deploy.image import DEPLOY, output_of
from tests.support.server import serve

ALERTS, CASES = DEPLOY / "alerts.yaml", Path(__file__).with_name("alert_cases.yaml")
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]


def test_promtool_accepts_the_rules():
    output_of("promtool", "check", "rules", "--lint-fatal", ALERTS)


def test_each_rule_fires_when_it_should():
    output_of("promtool", "test", "rules", CASES)
    cases = yaml.safe_load(CASES.read_text())["tests"]
    samples = [
        sample
        for case in cases
        for check in case["promql_expr_test"]
        for sample in check["exp_samples"]
    ]
    fired = {re.search(r'alertname="(\w+)"', sample["labels"])[1] for sample in samples}
    assert fired == {rule["alert"] for rule in RULES}


def test_the_server_exports_every_series_and_label_that_the_rules_use(short_tmp):
    options = ["--create", "--size", "3M", "--metrics-port", 0]
    with serve(short_tmp / "array", *options, env={"NBDRAID_PARITY": "python"}) as server:
        server.run("scrub", "--wait")
        url = server.output.partition("Metrics:")[2].split()[0]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(url, timeout=240) as reply:
            families = text_string_to_metric_families(reply.read().decode())
    samples = [sample for family in families for sample in family.samples]

    for rule in RULES:
        selectors = re.findall(r"(nbdraid_\w+)(\{.*?\})?", rule["expr"])
        assert selectors or rule["alert"] == "NbdraidDown"
        shown = set(re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])) - {"instance"}
        for name, matchers in selectors:
            wanted = set(re.findall(r'(\w+)="(.*?)"', matchers))
            found = [s.labels for s in samples if s.name == name and wanted <= s.labels.items()]
            assert found, f"{rule['alert']} uses {name}{matchers}, which is not exported"
            assert shown <= found[0].keys(), rule["alert"]
