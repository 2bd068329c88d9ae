"""Flags that several commands share."""

import argparse
from collections.abc import Sequence
from typing import Any

from jmf_jax.systems.system import NOISES


def add_system_arguments(parser: Any) -> None:
    parser.add_argument("--noise", choices=NOISES, help="the observation noise (default: gaussian)")
    parser.add_argument("--noise-db", type=float, help="its variance, as 10^(dB/10)")
    parser.add_argument("--mismatch", type=float, help="quadratic: the model's bias m_q")
    parser.add_argument("--sigma", type=float, help="pendulum: the process noise's variance")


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
