"""Filter a table of measurements with a trained filter, one output row for each input row."""

import argparse
from pathlib import Path

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.cli.commands.flags import (
    add_scene_arguments,
    add_table_arguments,
    layout_of,
    number_or_word,
    refuse,
)
from jmf_jax.apps.cli.estimate import estimate_table, stored_filter
from jmf_jax.apps.cli.follow import follow
from jmf_jax.apps.cli.runtime import use_compilation_cache
from jmf_jax.apps.cli.scenes import SceneFiles, estimate_targets
from jmf_jax.apps.multitarget.jpda import JPDA
from jmf_jax.io.overwriting import check_outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run's folder, or a saved filter's")
    parser.add_argument("data", type=Path, help="the table, or - for standard input")
    parser.add_argument("--out", type=Path, help="the CSV to write (default: standard output)")
    parser.add_argument("--filter", help="which of the run's filters (default: its first)")
    parser.add_argument(
        "--x0", nargs="+", help="the state one step before the first row, as 0,1,0,1"
    )
    parser.add_argument(
        "--segments", type=Path, metavar="FILE", help="also write the likeliest sequence of modes"
    )
    when = parser.add_mutually_exclusive_group()
    when.add_argument("--smooth", action="store_true", help="use later rows too")
    when.add_argument(
        "--follow", action="store_true", help="answer each line of standard input as it arrives"
    )
    parser.add_argument(
        "--gate",
        type=number_or_word,
        default="auto",
        help="drop observations past this many standard deviations; or off (default: as trained)",
    )
    parser.add_argument("--model", help="robot.py:model, if the run was trained with one")
    add_table_arguments(parser)
    scenes = add_scene_arguments(parser, scores=False)
    scenes.add_argument(
        "--plot", type=Path, help="draw the first scene's tracks over its detections"
    )


def execute(args: argparse.Namespace) -> None:
    if args.follow and (str(args.data) != "-" or args.out or args.segments):
        raise InputError(
            "--follow reads standard input and writes standard output. Give - and no --out."
        )
    check_outputs(
        {"--out": args.out, "--segments": args.segments, "--plot": args.plot},
        [args.run, args.data, args.model],
    )
    use_compilation_cache()
    filter, dt = stored_filter(args.run, args.filter, args.model, args.gate)
    if isinstance(filter, JPDA):
        refuse(args, ["x0", "segments", "smooth", "follow"], "a tracker of many targets")
        estimate_targets(
            filter,
            SceneFiles(args.data, None, layout_of(args), args.sweep),
            args.out,
            args.plot,
            args.slots,
        )
        return
    refuse(args, ["plot", "slots", "sweep"], "a filter of one target")
    if args.follow:
        follow(filter, dt, args.x0, layout_of(args))
    else:
        estimate_table(
            filter, dt, args.data, args.out, args.x0, args.smooth, layout_of(args), args.segments
        )
