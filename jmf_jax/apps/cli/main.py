"""The `jmf` command: parse, dispatch, and turn a failure into a short message."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NoReturn

from jmf_jax._utils.errors import DivergenceError, InputError, out_of_memory_as
from jmf_jax.apps.cli.commands import estimate, evaluate, export, simulate, track, train

_COMMANDS: dict[str, ModuleType] = {
    "train": train,
    "evaluate": evaluate,
    "estimate": estimate,
    "simulate": simulate,
    "track": track,
    "export": export,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**settings, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # As in --x0 -1,0,2,0.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jmf", description="Filters for systems that jump between modes.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    _use_utf8()
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), out_of_memory_as("Use less data, or lower --batch-size."):
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            _COMMANDS[args.command].execute(args)
        sys.stdout.flush()
    except BrokenPipeError:  # Whoever reads our output, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, DivergenceError, OSError) as error:
        _complain("error", error)
        return 1
    except MemoryError as error:
        ours = type(error) is MemoryError and str(error)
        _complain("error", ours or "Out of memory. Use less data, or lower --batch-size.")
        return 1
    except KeyboardInterrupt:
        advice = "Add --resume to the command to go on." if args.command == "train" else "Stopped."
        _complain("interrupted", advice)
        return 130
    return 0


def _use_utf8() -> None:
    """Names in tables may be in any script, whatever the locale says."""
    for stream in (sys.stdin, sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.encoding.lower() != "utf-8":
            stream.reconfigure(encoding="utf-8", errors="surrogateescape")


def _complain(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)
