"""The `risbf` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

from risbf_torch import __version__
from risbf_torch.cli import check, inspect, reproduce, solve, train


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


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
    parser = _Parser(prog="risbf", description="Joint base-station and RIS beamforming for multi-group multicast.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (solve, inspect, train, reproduce, check):
        name = module.__name__.rpartition(".")[2]
        text = module.__doc__
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    options, rest = parser.parse_known_args(arguments)
    if rest and options.command != "train":
        parser.error(f"unrecognised arguments: {' '.join(rest)}")
    options.overrides = rest
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _one_line_each()
            options.run(options)
    except KeyboardInterrupt:
        print("risbf: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError, argparse.ArgumentError) as error:
        if os.environ.get("RISBF_TRACEBACK"):
            raise
        print(f"risbf: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    return 0
