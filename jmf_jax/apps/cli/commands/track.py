"""Clean GPS logs, with no model, no truth and no training."""

import argparse
from pathlib import Path

from jmf_jax.apps.cli.commands.flags import add_table_arguments, given, layout_of
from jmf_jax.apps.cli.runtime import use_compilation_cache
from jmf_jax.apps.cli.track import Outputs, track_logs
from jmf_jax.apps.gps.logs.log import Options

_ROLES = ("lat", "lon", "x", "y", "accuracy", "trajectory")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs",
        nargs="+",
        type=Path,
        metavar="LOG",
        help="GPX, NMEA, FIT, TCX, GeoJSON, GnssLogger or a table",
    )
    parser.add_argument(
        "--out",
        type=Path,
        help=".csv, .gpx, .geojson or .parquet (default: CSV on standard output)",
    )
    parser.add_argument("--causal", action="store_true", help="use no later fixes")
    parser.add_argument(
        "--every", type=float, metavar="SECONDS", help="write an even clock, not the fixes"
    )
    parser.add_argument(
        "--stops", type=Path, metavar="FILE", help="also list the stops of a minute or more"
    )
    parser.add_argument("--plot", type=Path, help="a .png, or an .html page that pans and zooms")
    parser.add_argument("--step", type=float, help="seconds between fixes, for a log with no times")
    parser.add_argument(
        "--coordinates", choices=("degrees", "metres"), help="what x and y are (default: guessed)"
    )
    for role in _ROLES:
        parser.add_argument(f"--{role}", metavar="HEADING", help=f"the table's column for {role}")
    add_table_arguments(parser)


def execute(args: argparse.Namespace) -> None:
    use_compilation_cache()
    layout = layout_of(args)
    layout = layout._replace(columns={**layout.columns, **given(args, _ROLES)})
    track_logs(
        args.logs,
        Outputs(args.out, args.plot, args.stops),
        args.causal,
        args.every,
        Options(layout, args.step, args.coordinates),
    )
