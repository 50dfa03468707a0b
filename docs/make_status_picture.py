"""Draw the README's picture from a real `nbdraid status`, in the middle of a rebuild.

python docs/make_status_picture.py docs/status.svg
"""

import io
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.text import Text

COLUMNS = 100
# rich's own template loads a font from the network.
TEMPLATE = """<svg viewBox="0 0 {width} {height}" xmlns="http://www.w3.org/2000/svg">
<style>
.{unique_id}-matrix {{ font: {char_height}px/{line_height}px monospace }}
{styles}
</style>
<defs>{lines}</defs>
{chrome}
<g transform="translate({terminal_x}, {terminal_y})">{backgrounds}
<g class="{unique_id}-matrix">{matrix}</g></g>
</svg>
"""


def status_in_a_rebuild(folder: str) -> str:
    env = {name: text for name, text in os.environ.items() if not name.startswith("NBDRAID_")}
    command = [sys.executable, "-m", "nbdraid"]

    def nbdraid(line: str) -> str:
        return subprocess.check_output([*command, *line.split()], cwd=folder, env=env, text=True)

    nbdraid("create array --level 5 --members 4 --size 96M")
    serve = [*command, "serve", "array", "--socket", "nbd.sock"]
    output: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(serve, cwd=folder, env=env, **output) as server:
        try:
            assert server.stdout and server.stdout.readline(), "the server did not start"
            uri, data = f"nbd+unix:///?socket={folder}/nbd.sock", os.urandom(96 << 20)
            subprocess.run(["nbdcopy", "-", uri], input=data, check=True)
            nbdraid("fail array 1")
            nbdraid("rate-limit array 4M")
            nbdraid("add array")
            while (task := json.loads(nbdraid("status array --json"))["task"]) and (
                task["done"] < task["total"] // 4
            ):
                time.sleep(0.1)
            return nbdraid("status array")
        finally:
            server.terminate()


def main(picture: str) -> None:
    with tempfile.TemporaryDirectory(prefix="demo-", dir="/tmp") as folder:
        status = status_in_a_rebuild(folder)
    if "task: rebuild" not in status:
        sys.exit("the rebuild ended before it was seen; run this again")
    console = Console(record=True, width=COLUMNS, file=io.StringIO())
    console.print(Text("$ nbdraid status array", style="bold"))
    console.print(Text(status.rstrip()))
    Path(picture).write_text(console.export_svg(title="", code_format=TEMPLATE, unique_id="s"))


if __name__ == "__main__":
    main(*sys.argv[1:])
