"""Write manual pages from the commands' own help: python -m nbdraid.cli.manual FOLDER"""

import sys
from collections.abc import Iterator
from importlib.metadata import version
from inspect import cleandoc
from itertools import groupby
from pathlib import Path
from typing import Any

import typer

from nbdraid.cli.main import app


def pages() -> dict[str, str]:
    """By file name: one for `nbdraid`, and one for each of its commands."""
    root: Any = typer.main.get_command(app)
    found = {"nbdraid.1": _page(["nbdraid"], root)}
    for name, command in root.commands.items():
        found[f"nbdraid-{name}.1"] = _page(["nbdraid", name], command)
    return found


def _page(words: list[str], command: Any) -> str:
    title, commands = "-".join(words), getattr(command, "commands", {})
    params = [param for param in command.params if not getattr(param, "hidden", False)]
    arguments = [param for param in params if param.param_type_name == "argument"]
    options = [param for param in params if param not in arguments]
    usage = ["[OPTIONS]", *map(_usage, arguments), *["COMMAND ..."] * bool(commands)]
    lines = [
        f'.TH {_text(title.upper())} 1 "" "nbdraid {version("nbdraid")}" "nbdraid manual"',
        *(".nh", ".ad l", ".SH NAME", f"{_text(title)} \\- {_text(_summary(command))}"),
        *(".SH SYNOPSIS", f"{_bold(' '.join(words))} {_text(' '.join(usage))}"),
        ".SH DESCRIPTION",
        "\n.PP\n".join(map(_text, cleandoc(command.help).split("\n\n"))),
    ]
    if commands:
        lines.append(".SH COMMANDS")
        for name, each in commands.items():
            lines += [".TP", f"{_bold(f'nbdraid-{name}')}(1)", _text(_summary(each))]
    if arguments:
        lines.append(".SH ARGUMENTS")
        for argument in arguments:
            lines += [".TP", _bold(_metavar(argument)), _text(argument.help or "")]
    if options:
        lines += [".SH OPTIONS", *_options(options)]
    lines += [".SH EXAMPLES", ".nf", *map(_text, command.epilog.split("\n\n")[1:]), ".fi"]
    lines += [".SH SEE ALSO", f"{_bold('mdadm')}(8)" if commands else f"{_bold('nbdraid')}(1)"]
    return "\n".join(lines) + "\n"


def _options(options: list[Any]) -> Iterator[str]:
    def panel_of(option: Any) -> str:
        return option.rich_help_panel or ""

    order = ["", *map(panel_of, options)]
    for panel, group in groupby(sorted(options, key=lambda o: order.index(panel_of(o))), panel_of):
        if panel:
            yield f".SS {_text(panel)}"
        for option in group:
            names = ", ".join(map(_bold, [*option.opts, *option.secondary_opts]))
            notes = [option.help or ""]
            if not option.is_flag:
                names += f" \\fI{_text(_metavar(option))}\\fR"
                if option.show_default and option.default not in (None, "", (), []):
                    notes.append(f"Default: {option.default}.")
            if option.envvar:
                notes.append(f"Variable: {option.envvar}.")
            yield from (".TP", names, _text(" ".join(notes)))


def _summary(command: Any) -> str:
    return " ".join(command.help.split()).partition(". ")[0].rstrip(".")


def _metavar(param: Any) -> str:
    return str(param.metavar or param.name.upper())


def _usage(argument: Any) -> str:
    name = _metavar(argument)
    return name if argument.required or name.startswith("[") else f"[{name}]"


def _bold(text: str) -> str:
    return f"\\fB{_text(text)}\\fR"


def _text(text: str) -> str:
    """One line in which roff finds no request, and changes no character that a user may paste."""
    special = {"\\": "\\e", "-": "\\-", "'": "\\(aq", "`": "\\(ga", "~": "\\(ti", '"': "\\(dq"}
    line = "".join(
        special.get(char, char if char.isascii() else f"\\[u{ord(char):04X}]")
        for char in " ".join(text.split())
    )
    return f"\\&{line}" if line.startswith(".") else line


def main() -> None:
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit("usage: python -m nbdraid.cli.manual FOLDER")
    try:
        (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
        for name, text in pages().items():
            (folder / name).write_text(text)
    except OSError as error:
        sys.exit(f"error: cannot write the pages: {error}. Name a folder that you may write to")


if __name__ == "__main__":
    main()
