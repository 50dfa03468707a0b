"""A user at a terminal, who runs `nbdraid` and then pastes the commands that it advises.

server = terminal.serve("array")
advice = terminal.run("fail array 1")
terminal.follow(advice, "add")  # runs the `nbdraid add ...` in that output, which must succeed

Each command is a process, forked from one that has done the imports. It starts in the terminal's
folder. Its default sockets lie there too, so it never meets a server that another test started.
"""

import asyncio
import ctypes
import itertools
import json
import multiprocessing
import os
import re
import shlex
import signal
import sys
from contextlib import suppress
from pathlib import Path

from nbdraid.cli import main as cli
from nbdraid.service import sockets
from nbdraid.service.daemon import host
from tests.support.server import DEADLINE_SECONDS, attached, environment, wait_for

DATA = bytes(range(256)) * 1024
_CAPABILITY_VERSION = 0x20080522
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, "tests.support.terminal_warm_up"])
# A word as the shell sees it. Punctuation that ends a clause is not part of it.
_WORD = r"""(?:'[^']*'|"[^"]*"|[^\s'";)])+?(?=[;)]|[.,]?(?:\s|$))"""
_PLACEHOLDER = re.compile(r"\[?[A-Z][A-Z_]{2,}(\.\.\.)?\]?")


def advised(text, program="nbdraid"):
    """The words of each command in a message: after a colon, or at the start of a line."""
    pattern = rf"(?:: +|^ *)({program}(?= \w)(?: {_WORD})+)"
    return [shlex.split(command) for command in re.findall(pattern, text, re.MULTILINE)]


def write(server, data=DATA):
    async def work():
        async with attached(server) as nbd:
            await nbd.write(0, [data])
            await nbd.flush()

    asyncio.run(work())


def read(server, length=None):
    async def work():
        async with attached(server) as nbd:
            return bytes(await nbd.read(0, length or len(DATA)))

    return asyncio.run(work())


class Command:
    """A process that runs `nbdraid`, and what it has printed so far."""

    def __init__(self, words, folder, scratch, env, is_privileged):
        self.words, self._scratch = words, scratch
        for name in ("stdout", "stderr"):
            (scratch / name).touch()
        self._process = _FORKS.Process(
            target=_main, args=(words, folder, scratch, env, is_privileged)
        )
        self._process.start()

    @property
    def code(self):
        return self._process.exitcode

    @property
    def stdout(self):
        return (self._scratch / "stdout").read_text()

    @property
    def stderr(self):
        """Each entry of a JSON log becomes lines of `key: value`."""
        lines = (self._scratch / "stderr").read_text().splitlines()
        return "\n".join(map(_readable, lines))

    @property
    def text(self):
        return f"{self.stdout}\n{self.stderr}"

    @property
    def uri(self):
        return self.stdout.partition("URI:")[2].split()[0]

    @property
    def control(self):
        return advised(self.stdout.partition("Status")[2])[0][2]

    def wait(self):
        self._process.join(DEADLINE_SECONDS)
        assert self.code is not None, f"{self.words} did not end\n{self.text}"
        assert "Traceback" not in self.stderr, self.stderr
        return self

    def until_printed(self, text):
        wait_for(lambda: self.code is not None or text in self.text)
        assert self.code is None, f"{self.words} ended\n{self.text}"
        return self

    def stop(self, number=signal.SIGTERM):
        if self.code is None:
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, number)
        return self.wait()


class Terminal:
    def __init__(self, folder):
        self.folder, self.env, self.is_privileged = folder / "home", {}, True
        self._root, self._commands, self._numbers = folder, [], itertools.count()
        self.folder.mkdir()

    def start(self, line):
        """`line` is what follows `nbdraid`: a string for the shell to split, or its words."""
        words = shlex.split(line) if isinstance(line, str) else list(map(str, line))
        scratch = self._root / str(next(self._numbers))
        scratch.mkdir()
        defaults = {"HOME": self.folder, "NBDRAID_SOCKET": scratch / "nbd.sock"}
        env = environment(defaults | self.env)
        self._commands.append(Command(words, self.folder, scratch, env, self.is_privileged))
        return self._commands[-1]

    def run(self, line):
        command = self.start(line).wait()
        assert command.code == 0, f"{command.words}\n{command.text}"
        return command

    def refused(self, line):
        command = self.start(line).wait()
        assert command.code == 1 and "action:" in command.stderr, command.text
        return command

    def serve(self, line=""):
        return self.start(f"serve {line}").until_printed("Status:")

    def status(self, array):
        return json.loads(self.run(["status", "--json", "--", array]).stdout)

    def follow(self, source, verb, **placeholders):
        """Run the first `nbdraid VERB` that `source` advised. A server or a watch keeps running.

        A word in capitals fails the test, unless a keyword argument says what the user puts there.
        """
        found = [words[1:] for words in advised(source.text) if words[1] == verb]
        assert found, f"`nbdraid {verb}` is not advised in:\n{source.text}"
        words = []
        for word in found[0]:
            if _PLACEHOLDER.fullmatch(word):
                assert word.strip("[.]") in placeholders, f"{word} is not filled in: {found[0]}"
                words += shlex.split(str(placeholders[word.strip("[.]")]))
            else:
                words.append(word)
        if verb == "serve" and "--help" not in words:
            return self.start(words).until_printed("Status:")
        return self.start(words).until_printed("SLOT") if "--watch" in words else self.run(words)

    def close(self):
        for command in self._commands:
            if command.code is None:
                command.stop(signal.SIGKILL)


def _readable(line):
    with suppress(ValueError, AttributeError):
        return "\n".join(f"{key}: {value}" for key, value in json.loads(line).items())
    return line


def _main(words, folder, scratch, env, is_privileged):
    for number, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(scratch / name, os.O_WRONLY | os.O_APPEND), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    if not is_privileged:  # with no capabilities, even root is bound by the modes of files
        header, nothing = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION), (ctypes.c_uint32 * 6)()
        assert ctypes.CDLL(None).capset(header, nothing) == 0
    sockets._places = lambda: [str(Path(folder).with_name("run"))]
    host.BLOCK_DEVICES, host.LOOK_SECONDS = str(Path(folder).with_name("block")), 0.02
    sys.argv = ["nbdraid", *words]
    cli.main()
