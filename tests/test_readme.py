"""The README's picture is what its script draws today."""

import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

DOCS = Path(__file__).parents[1] / "docs"


def text_of(picture):
    found = ElementTree.parse(picture).iterfind(".//{*}text")
    return "\n".join(each.text or "" for each in found).replace("\xa0", " ")


@pytest.mark.slow
def test_the_script_draws_a_rebuild_with_the_fields_of_the_published_picture(tmp_path):
    subprocess.run([sys.executable, DOCS / "make_status_picture.py", tmp_path / "new"], check=True)
    new, published = text_of(tmp_path / "new"), text_of(DOCS / "status.svg")
    assert "state: rebuilding" in new and "state: rebuilding" in published
    labels = re.compile(r"^ *([\w ]+): ", re.MULTILINE)
    assert set(labels.findall(published)) <= set(labels.findall(new)), "run: make picture"
