"""The manual's tables of tracks, speed and footprint."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

Records = dict[str, dict[str, Any]]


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
    drives = sorted((log for log in records if log.startswith("u-blox")), key=lambda n: (len(n), n))
    logs_of = {log: [log] for log in drives}
    logs_of["the mean of six flights"] = [log for log in records if log.startswith("flight")]
    velocities = [
        [row, *(f"{np.mean([records[log][n]['error'] for log in own]):.3g}" for n in names)]
        for row, own in logs_of.items()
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
        *(
            [
                f"{name}: the error, over the raw one",
                ", ".join(f"{k} {v:.2f}" for k, v in records[name].items()),
            ]
            for name in ("motorway", "simulated classes")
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
        "track_velocities": markdown(["velocity error, m/s", *names], velocities),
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
        "jmfnet-run": "the same by `run`, over PyTorch",
        "als-16": "ALS epoch, 2,048 trajectories, batch 16, over PyTorch",
        "als-16-compiled": "the same, over `torch.compile`",
        "als-128": "the same at batch 128, over PyTorch",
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


def devices_table(run: Records) -> str:
    def row(work: str, case: str, shown: Callable[[dict[str, Any]], str]) -> list[str]:
        return [work, *(shown(run[case][device]) for device in ("gpu", "cpu"))]

    def training(found: dict[str, Any]) -> str:
        return f"{found['seconds']:.0f} s; {found['mse']['jmfnet']:.4g}"

    def epoch(found: dict[str, float]) -> str:
        return f"{found['ours']:.2f} s; {found['ratio']:.1f} x"

    def updates(found: dict[str, float]) -> str:
        return "; ".join(f"{1e3 * seconds:.1f}" for seconds in found.values()) + " ms"

    sizes, machine = "; ".join(run["batches"]["gpu"]), run["hardware"]
    return markdown(
        [f"JAX {machine['jax']}", machine["devices"][0], f"its host's {machine['cores']} cores"],
        [
            row("`train --system lorenz`; JMFNet's MSE", "lorenz", training),
            row("the same for `lorenz96`", "lorenz96", training),
            row("a million IMM steps", "imm", lambda found: f"{1e3 * found['seconds']:.1f} ms"),
            row("the paper's ALS epoch, batch 16; speed over PyTorch", "als-16", epoch),
            row("the same at batch 128", "als-128", epoch),
            row(f"an update of our JMFNet at batch {sizes}", "batches", updates),
        ],
    )


def waiting_table(records: Records) -> str:
    cases = {
        "flights": ("`--filter auto` on the flights", "auto"),
        "lorenz": ("`--system lorenz`", "jmfnet"),
    }
    rows = [
        [
            command,
            f"{records[key]['today']['seconds']:.0f}",
            f"{records[key]['today']['mse'][name]:.4g}",
        ]
        for key, (command, name) in cases.items()
    ]
    mse = records["lorenz"]["today"]["mse"]
    return (
        markdown(["`train`", "seconds", "test MSE"], rows)
        + f"\n\nOn `lorenz`, JMFNet's MSE is {mse['jmfnet'] / mse['imm']:.3f} x that of `imm`."
    )


def launches_table(records: Records) -> str:
    rows = (
        [name, *(f"{count:,.0f}" for count in found.values())] for name, found in records.items()
    )
    return markdown(
        ["launches", "a row in training", "in a user's gradient of `run`", "an update", "a round"],
        rows,
    )


def targets_table(records: Records) -> str:
    scenes = ("easy", "hard", "formation", "boats")
    trackers = {
        "truth": "`jpda`, with truth",
        "alone": "`jpda`, from detections alone",
        "one mode": "`jpda` with one mode, with truth",
        "stone soup": "Stone Soup's JPDA, tuned with truth",
    }
    rows = (
        [label, *("{gospa:.4g}; {switches}".format(**records[f"{s}/{key}"]) for s in scenes)]
        for key, label in trackers.items()
    )
    ours, theirs = records["speed"].values()
    small, large = records["growth"].values()
    return (
        markdown(["", *scenes], rows)
        + f"\n\nOnce compiled, an easy scan takes {ours:.1f} ms: {theirs / ours:.0f} times as fast "
        "as Stone Soup.\nTen times the targets and the clutter, over ten times the area, take "
        f"{large['ms'] / small['ms']:.0f} times as long,\nand {large['MB']:.0f} MB of working "
        f"memory in place of {small['MB']:.1f}."
    )


def many_states_table(records: Records) -> str:
    names = {"jmfnet": "JMFNet", **{f"ensemble of {n}": f"EnKF, {n} members" for n in (20, 40)}}
    rows = (
        [
            key.removeprefix("sigma="),
            label,
            *"{rmse:.3f} {modes:.1%} {coverage:.1%}".format(**run[name]).split(),
            f"{run[name]['ms'] / run['ensemble of 20']['ms']:.2f}",
        ]
        for key, run in reversed(records.items())
        for name, label in names.items()
    )
    growth = (
        "At 4,000 states JMFNet takes {time:.1f} times the time and {memory:.1f} times the memory."
    )
    header = ["Q", "filter", "RMSE", "modes right", "coverage", "time, over 20 members"]
    return f"{markdown(header, rows)}\n\n{growth.format(**records['sigma=0.01']['growth'])}"


def no_equations_table(records: Records) -> str:
    names = {
        "lags": "ours, `lags=1`",
        "states": "ours, `states=4`",
        "dynamax": "dynamax, one lag",
        "hmmlearn": "hmmlearn",
    }
    style = "{log_likelihood:.3f}; {right:.0%}; {seconds:.1f} s"
    rows = (
        [label, *(style.format(**run[n]) for run in records.values())] for n, label in names.items()
    )
    return markdown(["", *records], rows)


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
    long, ragged = scaling["million steps"], scaling["ragged"]
    header = ["case", "IMM", "JMFNet", "its training", "training's compile, s", "peak memory, MB"]
    return (
        markdown(header, rows)
        + f"\n\nA million IMM steps give {long['output_mb']:.0f} MB of output and add "
        f"{long['added_mb']:.0f} MB to the process.\n"
        "`jmf estimate` on one recording of 20,000 rows and 1,200 of 30 peaks at "
        f"{ragged['peak_mb']:,.0f} MB."
    )


def embedded_table(records: Records) -> str:
    rows = (
        [f"`{name}`", *(f"{size:,}" for size in found.values())] for name, found in records.items()
    )
    return markdown(["bytes", "flash", "RAM of an instance", "stack"], rows)
