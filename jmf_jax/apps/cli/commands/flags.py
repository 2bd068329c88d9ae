"""Flags that several commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jmf_jax._utils.errors import InputError, flag
from jmf_jax.io.tables.dates import DATE_ORDERS
from jmf_jax.io.tables.time_units import TIME_UNITS
from jmf_jax.io.tables.times import Layout
from jmf_jax.systems.system import NOISES


def add_system_arguments(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--noise", choices=NOISES, help="the observation noise (default: gaussian)")
    parser.add_argument("--noise-db", type=float, help="its variance, as 10^(dB/10)")
    parser.add_argument("--mismatch", type=float, help="quadratic: the model's bias m_q")
    parser.add_argument(
        "--sigma", type=float, help="pendulum, lorenz96: the process noise's variance"
    )
    parser.add_argument("--size", type=positive_count, help="lorenz96: the number of states")


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def positive_count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def seed_number(text: str) -> int:
    if not text.isdigit() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^31 - 1")
    return int(text)


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    table = parser.add_argument_group("tables that need explaining")
    table.add_argument(
        "--column",
        action="append",
        type=_pair,
        default=[],
        metavar="NAME=HEADING",
        help="read NAME from the column HEADING; may be repeated",
    )
    table.add_argument("--time", metavar="HEADING", help="the time column; '' to use none")
    table.add_argument("--time-unit", choices=TIME_UNITS, help="of a time that is a number")
    table.add_argument("--date-order", choices=DATE_ORDERS, help="of a date such as 01/02/2024")


def add_scene_arguments(
    parser: argparse.ArgumentParser, scores: bool
) -> argparse._ActionsContainer:
    scenes = parser.add_argument_group("many targets (jpda)")
    if scores:
        scenes.add_argument("--truth", type=Path, help="a table of the true targets")
        scenes.add_argument(
            "--cutoff", type=float, help="the distance from which a target counts as missed"
        )
    scenes.add_argument(
        "--slots", type=positive_count, help="the most targets at once (default: from the data)"
    )
    scenes.add_argument(
        "--sweep",
        type=float,
        help="the seconds of a turning sensor's scan (default: from the data)",
    )
    return scenes


def refuse(args: argparse.Namespace, names: Sequence[str], what: str) -> None:
    for name in names:
        if getattr(args, name) not in (None, False, "auto"):
            raise InputError(f"{flag(name)} does not apply to {what}. Leave it out.")


def layout_of(args: argparse.Namespace) -> Layout:
    return Layout(dict(args.column) | given(args, ["time"]), args.time_unit, args.date_order)


def _pair(text: str) -> tuple[str, str]:
    name, equals, heading = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=HEADING")
    return name.strip(), heading.strip()
