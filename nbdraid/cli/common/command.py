"""What every command does with its words, chosen by each parameter's metavar.

- A first argument that is left out comes from NBDRAID_DIR.
- A leading `~` in a path is the home folder, also where the shell leaves it, as in --socket=~/x.
- In the action of an error, the word ARRAY in a command becomes what the user typed.
"""

import os
import re
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from nbdraid.cli.common.hints import fill_in
from nbdraid.errors import OperatorError
from nbdraid.service.advice import as_argument
from nbdraid.service.sockets import is_live

_PATH_METAVAR = re.compile(r"\b(ARRAY|DEVICE|DIR|FILE|MEMBER|PATH|PROGRAM|SLOT)\b")
_ARRAY_METAVAR = re.compile(r"ARRAY|DIR|MEMBER\.\.\.")
_AMOUNT = re.compile(r"[0-9.]+ ?([kmgtpe]i?b?|b|ms|[smhdw])?(/s)?|none|off", re.IGNORECASE)


class Command(TyperCommand):
    """The class of every command."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            args = self._with_default_array(ctx, args)
        rest = super().parse_args(ctx, args)
        for param in self.params:
            if param.name in ctx.params and _PATH_METAVAR.search(param.metavar or ""):
                ctx.params[param.name] = _expanded(ctx.params[param.name])
        return rest

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except OperatorError as error:
            arguments = self._arguments()
            if arguments and (named := ctx.params[arguments[0].name] or default_folder()):
                error.action = fill_in(error.action, [named] if isinstance(named, str) else named)
            raise

    def _arguments(self) -> list[Any]:
        """The positional parameters, if the first of them names an array."""
        found = [param for param in self.params if param.param_type_name == "argument"]
        return found if found and _ARRAY_METAVAR.match(found[0].metavar or "") else []

    def _with_default_array(self, ctx: Any, args: list[str]) -> list[str]:
        arguments = self._arguments()
        if not arguments or not arguments[0].required:
            return args
        default = default_array() if arguments[0].nargs == 1 else default_folder()
        if default is None:
            return args
        parsed, extra, _ = self.make_parser(ctx).parse_args(args=list(args))
        words: list[str] = []
        for param in arguments:
            value = parsed.get(param.name)
            if isinstance(value, str | list | tuple):
                words += [value] if isinstance(value, str) else value
        if words and (extra or not _starts_after_array(words, arguments)):
            return args
        return [as_argument(default), *args]


def default_folder() -> str | None:
    return expand_home(os.environ.get("NBDRAID_DIR", "")) or None


def default_array() -> str | None:
    """The array that `serve` would serve with these variables."""
    control = expand_home(os.environ.get("NBDRAID_CONTROL", ""))
    return control if control and is_live(control) else default_folder()


def expand_home(path: str) -> str:
    """A file that is really called `~` keeps its name. In a URI, the paths after `=` count."""
    if "://" in path:
        return re.sub(r"(?<==)~(?=/)", lambda _: _home_for_uri(), path)
    return path if os.path.lexists(path.partition("/")[0]) else os.path.expanduser(path)


def _home_for_uri() -> str:
    from urllib.parse import quote

    return quote(os.fsencode(expand_home("~")))


def _expanded(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_expanded, value))
    if isinstance(value, Path):
        return Path(expand_home(str(value)))
    return expand_home(value) if isinstance(value, str) else value


def _starts_after_array(words: list[str], arguments: list[Any]) -> bool:
    """Whether the first word is surely not ARRAY. A mistyped ARRAY must not pass for a MEMBER."""
    first = expand_home(words[0])
    if arguments[0].nargs != 1 or (len(words) >= len(arguments) and arguments[-1].nargs == 1):
        return False
    if len(words) < sum(param.required for param in arguments):
        return first.isdecimal() or not (os.path.isdir(first) or Path(first).is_socket())
    if "://" in first:
        return "URI" not in arguments[0].metavar
    if os.path.exists(first):
        return os.path.isfile(first) or Path(first).is_block_device()
    return bool(_AMOUNT.fullmatch(first)) or first.endswith(".img")
