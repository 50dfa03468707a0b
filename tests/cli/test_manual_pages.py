"""The generated manual pages, as groff shows them."""

import subprocess
import sys

import typer

from nbdraid.cli.main import app


def test_each_command_has_a_clean_page_with_all_of_its_help(tmp_path):
    subprocess.run([sys.executable, "-m", "nbdraid.cli.manual", tmp_path / "man1"], check=True)

    def shown(title):
        words = "groff", "-man", "-Tutf8", "-ww", "-P-cbou", tmp_path / f"man1/{title}.1"
        result = subprocess.run(words, capture_output=True, text=True, check=True)
        assert not result.stderr
        return " ".join(result.stdout.split())

    index = shown("nbdraid")
    for name, command in typer.main.get_command(app).commands.items():
        page = shown(f"nbdraid-{name}")
        assert f"nbdraid-{name}(1)" in index
        texts = command.epilog.split("\n\n")[1:]
        for param in command.params:
            if not param.hidden:
                texts += [param.help, *(word for word in param.opts if word.startswith("-"))]
        assert [text for text in texts if " ".join(text.split()) not in page] == []
    assert "Default: 10809. Variable: NBDRAID_PORT." in shown("nbdraid-serve")
