"""The manual's tables of real data, speed, footprint and flags."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jmf_jax.cli.main import build_parser

Records = dict[str, dict[str, Any]]
_REAL_FILTERS = ("auto", "fitted-imm", "neural-imm", "jmfnet", "jmfnet, weighted")


def cell(values: Sequence[float] | None, style: str = "#.4g") -> str:
    if not values:
        return "-"
    if not np.isfinite(values).all():
        return "diverged"
    mean = format(np.mean(values), style).rstrip(".")
    spread = "#.2g" if "g" in style else style
    if len(set(values)) == 1:
        return mean
    return f"{mean} ± {np.std(values, ddof=1):{spread}}".rstrip(".")


def markdown(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    header = list(header)
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def real_tables(records: Records) -> dict[str, str]:
    def seeds(pattern: str, name: str) -> list[dict[str, Any]]:
        """Each seed's folds as one result, for the seeds that have them all."""
        groups = defaultdict(list)
        for run, record in records.items():
            if re.match(pattern, run) and name in record:
                groups[run.partition("=")[2]].append(record[name])
        most = max(map(len, groups.values()), default=0)
        return [
            {
                **folds[0],
                "rmse": {d: v for f in folds for d, v in f.get("rmse", {}).items()},
                "coverage": folds[0].get("coverage") and np.mean([f["coverage"] for f in folds]),
            }
            for folds in groups.values()
            if len(folds) == most
        ]

    def rmses(found: list[dict[str, Any]], parts: Sequence[str], style: str) -> list[str]:
        return [
            cell([np.mean([v for d, v in f["rmse"].items() if part in d]) for f in found], style)
            for part in parts
        ]

    def covered(found: list[dict[str, Any]]) -> str:
        return cell([each["coverage"] for each in found if each["coverage"]], ".1%")

    days = ("2012-11-04", "2012-11-16", "2013-04-05")
    nclt = [
        [label, *rmses(found, (*days, ""), ".2f"), covered(found)]
        for label, found in [
            *((f"`{n}`", seeds("nclt/", n)) for n in _REAL_FILTERS),
            ("`auto`, with no truth", seeds("nclt-unlabelled/", "auto")),
        ]
        if found
    ]
    others = {
        "LS": "authors' least squares",
        "calibrated LS": "the same, calibrated as ours are",
        "ESKF": "authors' filter, with an IMU",
    }
    ranges = [
        [
            label,
            *rmses([{"rmse": records["uwb-ranges/others"][name]}], ("", "A", "B"), ".3f"),
            *"----",
        ]
        for name, label in others.items()
    ]
    for name in _REAL_FILTERS:
        drives, routes = (seeds(f"uwb-ranges/{fold}", name) for fold in ("drives", "route"))
        if not drives:
            continue
        ranges.append(
            [
                f"`{name}`",
                *rmses(drives, ("", "A", "B"), ".3f"),
                covered(drives),
                *rmses(routes, ("", "A", "B"), ".3f"),
            ]
        )

    def by_task(columns: dict[str, tuple[str, str]], style: str) -> str:
        """Each column is a score on a task. Filters that were not run are left out."""
        rows = [
            [
                f"`{name}`",
                *(
                    covered(seeds(f"{task}/", name))
                    if score == "coverage"
                    else cell([each[score] for each in seeds(f"{task}/", name)], style)
                    for task, score in columns.values()
                ),
            ]
            for name in (*_REAL_FILTERS, "mle")
        ]
        return markdown(["", *columns], (row for row in rows if set(row[1:]) != {"-"}))

    flights = {
        "MSE": ("flights", "mse"),
        "turned": ("flights", "turned"),
        "95% region": ("flights", "coverage"),
        "MSE, from four flights": ("flights-four", "mse"),
        "its 95% region": ("flights-four", "coverage"),
    }
    fixes = {
        "MSE": ("uwb-fixes", "mse"),
        "95% region": ("uwb-fixes", "coverage"),
        "MSE, plain model": ("uwb-plain", "mse"),
        "its 95% region": ("uwb-plain", "coverage"),
    }
    valve = {
        "labels, causal": ("valve-labelled", "causal"),
        "labels, segments": ("valve-labelled", "segments"),
        "no labels, causal": ("valve", "causal"),
        "no labels, segments": ("valve", "segments"),
    }
    return {
        "flights": by_task(flights, ".1f"),
        "valve": by_task(valve, ".1%"),
        "nclt": markdown(["RMSE, m", *days, "mean", "95% region"], nclt),
        "uwb": markdown(
            [
                "RMSE, m",
                "unseen drive",
                "of A",
                "of B",
                "95% region",
                "unseen route",
                "A from B",
                "B from A",
            ],
            ranges,
        ),
        "fixes": by_task(fixes, ".4f"),
    }


def track_tables(records: Records) -> dict[str, str]:
    logs = ("UWB fixes", "NCLT GPS", "NCLT paths with a smooth drift")
    rows = [
        [
            name,
            *(
                f"{records[log][name]['position']:.2f} / {records[log][name]['velocity']:.2f}"
                for log in logs
            ),
        ]
        for name in records[logs[0]]
    ]
    rows.append(
        ["inside its 95% region", *(f"{records[log]['jmf track']['coverage']:.0%}" for log in logs)]
    )
    names = ("jmf track", "tuned Kalman", "jmf track, causal", "tuned Kalman, causal")
    velocities = [
        [
            log,
            *(f"{records[log][name]['error']:.3g}" for name in names),
            " / ".join(f"{records[log][name]['moved']:.0f}" for name in names[::2]),
        ]
        for log in sorted(records, key=lambda log: (log[0] == "f", len(log) * (log[0] == "u"), log))
        if log.startswith(("u-blox", "flight"))
    ]
    checks = [
        [
            "the harbour: ship-hours under way",
            "{jmf track:.0f}, where the ships report {reported:.0f}".format(**records["harbour"]),
        ],
        *(
            [
                f"{name}: the mean move, over a typical step",
                ", ".join(f"{k} {v:.1%}" for k, v in records[name].items()),
            ]
            for name in ("exact NCLT paths", "exact UWB paths")
        ),
        [
            "ten minutes at rest: the distance, over the raw one",
            ", ".join(f"{k} {v:.2f}" for k, v in records["at rest"].items()),
        ],
        *(
            [
                f"1% of fixes 50 deviations off: {name}",
                "{marked:.0%} marked, error {error:.2f} x the clean log's".format(**records[name]),
            ]
            for name in ("single outliers", "bursts of five")
        ),
    ]
    speed = (
        "The whole command takes {warm:.1f} s on 1,000 fixes, and {first:.1f} s the first time. A "
        "million fixes in 2,000\n"
        "tracks take {million:.0f} s and {memory:,.0f} MB. A tenth as many take {tenth:.1f} s."
    )
    return {
        "tracks": markdown(["position / velocity", *logs], rows),
        "track_velocities": markdown(
            ["velocity error, m/s", *names, "farthest move, m: smoothed / causal"], velocities
        ),
        "track_checks": markdown(["case", "result"], checks),
        "track_speed": speed.format(**records["speed"]),
    }


def speed_table(run: Records) -> str:
    cases = {
        "imm-step": "IMM, a step of `Stream`, over filterpy",
        "imm-c": "IMM, a step in C, over filterpy",
        "imm": "IMM, 1,024 trajectories, over filterpy",
        "kalman": "Kalman filter, 1,024 trajectories, over dynamax",
        "smooth": "the same, smoothed, over dynamax",
        "segments": "`segments`, 1,024 series of 200 rows, over hmmlearn",
        "mle": "`mle`, one fit to 1,000 such series, over statsmodels' fit to each",
        "read": "reading a million rows, over pandas",
        "jmfnet": "JMFNet, one trajectory by `Stream`, over PyTorch",
        "jmfnet-compiled": "the same, over `torch.compile`",
        "jmfnet-run": "the same by `run`, over PyTorch",
        "als-16": "ALS epoch, 2,048 trajectories, batch 16, over PyTorch",
        "als-16-compiled": "the same, over `torch.compile`",
        "als-128": "the same at batch 128, over PyTorch",
        "jit-kalman": "`run` over the caller's own `jit`: Kalman filter",
        "jit-imm": "the same: IMM",
        "jit-jmfnet": "the same: JMFNet",
    }

    def shown(found: dict[str, float] | None) -> str:
        return f"{found['ratio']:,.1f} x ({1e3 * found['ours']:,.2f} ms)" if found else "-"

    rows, machine = [[work, shown(run.get(key))] for key, work in cases.items()], run["hardware"]
    return (
        markdown(["", "speed, and our time"], rows)
        + f"\n\nOne `mle` fit of 200 rows takes {run['mle-first']['ours']:.1f} s, with compiling.\n"
        f"Hardware: {machine['cores']} cores, {machine['processor']}, JAX {machine['jax']} "
        f"on {', '.join(dict.fromkeys(machine['devices']))}."
    )


def waiting_table(records: Records) -> str:
    cases = {
        "flights": ("`--filter auto` on the flights", "auto"),
        "uwb": ("`--filter auto` on the UWB fixes", "auto"),
        "lorenz": ("`--system lorenz`", "jmfnet"),
    }
    rows = []
    for key, (command, filter) in cases.items():
        now, then = both = records[key]["today"], records[key]["earlier"]
        shown = [f"{each['seconds']:.0f} s, MSE {each['mse'][filter]:.4g}" for each in both]
        rows.append([command, *shown, f"{now['seconds'] / then['seconds']:.2f} x"])
    mse = records["lorenz"]["today"]["mse"]
    return (
        markdown(["`train`", "today", f"commit {records['lorenz']['commit']}", "time"], rows)
        + f"\n\nOn `lorenz`, JMFNet's MSE is {mse['jmfnet'] / mse['imm']:.3f} x that of `imm`."
    )


def scaling_table(scaling: dict[str, Any]) -> str:
    works, usual = ("imm", "jmfnet", "training"), scaling["usual"]
    rows = [
        [
            case,
            *(f"{found[work]['run'] / usual[work]['run']:.1f} x" for work in works),
            f"{found['training']['compile']:.0f}",
            f"{found['peak_mb']:,.0f}",
        ]
        for case, found in scaling.items()
        if "training" in found
    ]
    long, streamed = scaling["million steps"], scaling["streaming"]
    header = ["case", "IMM", "JMFNet", "its training", "training's compile, s", "peak memory, MB"]
    return (
        markdown(header, rows)
        + f"\n\nA million IMM steps give {long['output_mb']:.0f} MB of output and add "
        f"{long['added_mb']:.0f} MB to the process.\n"
        "Training on 40,000 trajectories of `linear4`, with "
        f"20,000 more held ({streamed['data_mb']:,.0f} MB in all), "
        f"peaks at {streamed['peak_mb']:,.0f} MB over 2,000 updates."
    )


def embedded_table(records: Records) -> str:
    rows = (
        [f"`{name}`", *(f"{size:,}" for size in found.values())] for name, found in records.items()
    )
    return markdown(["bytes", "flash", "RAM of an instance", "stack"], rows)


def command_tables() -> str:
    """From the parsers that print `--help`."""
    sections = []
    for name, parser in build_parser()._actions[-1].choices.items():  # noqa: SLF001
        rows = []
        for action in parser._actions[1:]:  # noqa: SLF001
            default = action.default not in (None, False, []) and "default" not in (
                action.help or ""
            )
            notes = [
                action.help,
                action.choices and f"one of {', '.join(action.choices)}",
                default and f"default {action.default}",
            ]
            rows.append(
                [
                    f"`{''.join(action.option_strings) or action.dest.upper()}`",
                    "; ".join(filter(None, notes)),
                ]
            )
        sections.append(
            f"## jmf {name}\n\n{parser.description}\n\n{markdown(['argument', 'meaning'], rows)}"
        )
    return "\n\n".join(sections)
