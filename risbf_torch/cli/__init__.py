"""The `risbf` command."""

import argparse
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

from risbf_torch import __version__
from risbf_torch.cli import check, inspect, reproduce, solve, train

_DESCRIPTION = """\
Design the beams of a base station and the phases of a reconfigurable
intelligent surface (RIS), which together serve groups of users.

Start with `risbf solve`. For a command's flags, run `risbf COMMAND --help`.
"""


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def _split_lines(self, text: str, width: int) -> list[str]:
        """Wrap a flag's help, and keep a name such as `no-ris` on one line."""
        return textwrap.wrap(text, width, break_on_hyphens=False)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _refuse(self.prog, message)


def _refuse(command: str, message: str) -> NoReturn:
    print(f"{command}: error: {message} (see {command} --help)", file=sys.stderr)
    sys.exit(2)


def make_parser() -> argparse.ArgumentParser:
    """The parser of all commands. Each module gives its `DESCRIPTION`, whose first line is the command's summary."""
    parser = _Parser(prog="risbf", description=_DESCRIPTION, formatter_class=_Formatter)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")
    for module in (solve, inspect, train, reproduce, check):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=module.DESCRIPTION.partition("\n")[0],
            description=module.DESCRIPTION,
            formatter_class=_Formatter,
            allow_abbrev=False,
        )
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def _one_line_each() -> Callable[..., None]:
    """Shows each warning once, and without the line of our code that it came from."""
    shown = set()

    def show(message: Warning | str, *_: object) -> None:
        if (line := " ".join(str(message).split())) not in shown:
            shown.add(line)
            print(f"risbf: warning: {line}", file=sys.stderr)

    return show


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A failure is one line and exit status 1; `RISBF_TRACEBACK=1` shows its traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows, a pipe has a code page that lacks most characters
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = make_parser()
    if not (sys.argv[1:] if arguments is None else arguments):
        parser.print_help(sys.stderr)
        return 2
    options, rest = parser.parse_known_args(arguments)
    if rest and options.command != "train":
        _refuse(f"risbf {options.command}", f"unrecognised arguments: {' '.join(rest)}")
    options.overrides = rest
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _one_line_each()
            options.run(options)
    except KeyboardInterrupt:
        print("risbf: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
        if os.environ.get("RISBF_TRACEBACK"):
            raise
        print(f"risbf: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    return 0
