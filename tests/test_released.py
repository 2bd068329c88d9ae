"""Every name, argument and flag as it was released. Add to this file, and never change it."""

import dataclasses
import functools
import re
import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import ROBOT, RUN

import jmf_jax as jmf
from jmf_jax.cli.main import build_parser
from jmf_jax.motion import constant_acceleration, constant_turn, constant_velocity

HYPERPARAMETERS = {
    "epochs": 1,
    "batches": 2,
    "batch_size": 4,
    "segment": 10,
    "learning_rate": 1e-3,
    "statistics_rate": 0.01,
    "decay": "constant",
    "clip_norm": 2.0,
    "weight_decay": 0.0,
    "schedule": "joint",
    "alternate": "epoch",
    "rehearsal": 0.2,
    "tempering": 0.0,
    "nll_weight": 0.5,
    "features": "paper",
    "gain": "factored",
    "gain_rank": 2,
    "mode_size": 4,
    "mode_layers": 2,
    "hidden_size": 4,
    "heads": 2,
    "head_size": 4,
    "context": 4,
    "dropout": 0.1,
}
EYE = np.eye(2)


def both_ways(function, **arguments):
    """Released arguments keep their order and their names."""
    function(*arguments.values())
    return function(**arguments)


def test_describing_a_system(tmp_path):
    mode = both_ways(
        jmf.Mode, f=lambda x, u: x, h=lambda x, u, gain=2: gain * x, angles=(0,), name="a"
    )
    linear = both_ways(jmf.Mode.linear, F=EYE, H=EYE, B=np.ones((2, 1)))
    assert jmf.Mode.linear(EYE, EYE, angles=(1,), name="b").angles == (1,)
    model = both_ways(
        jmf.Model,
        modes=[mode, linear],
        states=["p", "q"],
        observations=["r", "s"],
        inputs=["u"],
        dt=0.5,
    )
    assert (model.states, model.observations, model.inputs, model.dt) == (
        ("p", "q"),
        ("r", "s"),
        ("u",),
        0.5,
    )
    np.testing.assert_array_equal(model.modes[0].h(jnp.ones(2), None), [2, 2])
    statistics = both_ways(jmf.Statistics, Q=EYE, R=EYE, transition=EYE)
    assert statistics.Q.shape == statistics.R.shape == (2, *statistics.transition.shape)
    rows = np.ones((3, 4, 2))
    data = both_ways(
        jmf.Trajectories,
        observations=rows,
        states=rows,
        x0=np.ones(2),
        inputs=rows[..., :1],
        lengths=[4, 3, 2],
        modes=np.zeros((3, 4), int),
    )
    assert len(data) == 3 and data[1:].lengths.tolist() == [3, 2]

    names, x = ["x", "vx", "ax", "y", "vy", "ay"], jnp.array([0.0, 1, 2, 0, 0, 0])
    assert both_ways(constant_velocity, states=names, dt=2.0)(x, None)[0] == 2
    assert both_ways(constant_acceleration, states=names, dt=2.0)(x, None)[0] == 6
    assert both_ways(constant_turn, states=names, turn_rate=np.pi / 2, dt=1.0)(x, None)[
        4
    ] == pytest.approx(1)
    assert jmf.motion.constant_velocity(names)(x, jnp.array([3.0]))[0] == 3

    (tmp_path / "m.toml").write_text(ROBOT)
    robot = both_ways(jmf.read_model, source=tmp_path / "m.toml")
    assert len(both_ways(jmf.read_trajectories, path=RUN.parent / "measurements.csv", model=robot))


def test_systems(linear):
    own = {"quadratic": {"mismatch": 0.5}, "pendulum": {"sigma": 0.2}}
    for name in ("linear", "linear4", "patrol", "lorenz", "quadratic", "pendulum"):
        system = both_ways(
            getattr(jmf.systems, name), noise="laplace", noise_db=0.0, **own.get(name, {})
        )
        assert system.statistics.R[0, 0, 0] == 1
    system = both_ways(
        jmf.systems.System,
        model=linear.model,
        statistics=linear.statistics,
        x0=linear.x0,
        length=5,
        noise="gmm",
    )
    assert both_ways(system.sample, key=jax.random.key(0), count=2, length=3).states.shape == (
        2,
        3,
        4,
    )


def test_filtering(linear, tracks, tmp_path):
    known = {"model": linear.model, "statistics": linear.statistics}
    one = {"model": jmf.Model(linear.model.modes[:1]), "statistics": jmf.Statistics(np.eye(4), EYE)}
    imm, start, ys = (
        both_ways(jmf.IMM, **known),
        {"x0": linear.x0, "P0": np.eye(4)},
        tracks.observations[0],
    )
    particle = both_ways(jmf.ParticleFilter, **known, particles=8, seed=1)
    told = both_ways(jmf.KnownMode, **known)
    for filter, u in (
        (imm, None),
        (both_ways(jmf.KalmanFilter, **one), None),
        (particle, None),
        (told, np.zeros(1)),
    ):
        _, estimate = both_ways(
            jax.jit(filter.step), state=both_ways(filter.init, **start), y=ys[0], u=u
        )
        assert isinstance(estimate, jmf.Estimate) and estimate.mean.shape == (4,)
    for use in (jmf.run, jmf.smooth):
        mean, cov, mode_probs, log_likelihood = both_ways(
            use, filter=imm, ys=ys, **start, inputs=None
        )
        assert (mean.shape, cov.shape, mode_probs.shape, log_likelihood.shape) == (
            (50, 4),
            (50, 4, 4),
            (50, 2),
            (50,),
        )
    ahead = both_ways(jmf.forecast, filter=imm, ys=ys, x0=linear.x0, steps=2, P0=None, inputs=None)
    assert ahead.mean.shape == (2, 4)
    assert both_ways(jmf.Estimate, mean=1, cov=2, mode_probs=3, log_likelihood=4) == (1, 2, 3, 4)

    jmf.save(imm, tmp_path)
    jmf.save(filter=imm, path=tmp_path, overwrite=True)
    assert (
        both_ways(jmf.load, path=tmp_path, model=linear.model).model.states == linear.model.states
    )
    assert jmf.load(RUN, name="neural-imm").statistics.Q.shape == (2, 4, 4)
    assert issubclass(jmf.InputError, ValueError) and issubclass(jmf.DivergenceError, RuntimeError)
    assert hasattr(jmf.Filter, "step")


def test_training(linear, tracks):
    options = {"validation": tracks[:8], "preset": "paper", "progress": True, **HYPERPARAMETERS}
    fit = functools.partial(jmf.fit, **options)
    net = both_ways(fit, name="jmfnet", model=linear.model, data=tracks, seed=3)
    assert net.model.states == linear.model.states
    assert np.isfinite(jmf.run(net, tracks.observations[0]).mean).all()


TUNING = " ".join(f"--{k.replace('_', '-')} {v}" for k, v in HYPERPARAMETERS.items())
SYSTEM = "--noise gmm --noise-db -3 --mismatch 0.5 --sigma 0.1"


@pytest.mark.parametrize(
    "command",
    [
        f"train --system linear {SYSTEM} --train-size 9 --validation-size 8 --test-size 7 {TUNING}",
        "train --data a --model b --test c --validation d --filter gru lstm --filter imm --resume",
        "train --preset paper --seed 4 --particles 6 --out o --overwrite",
        "train --coordinator localhost:1 --processes 2 --process-id 1",
        "evaluate run --data a --model b --out c",
        "estimate run table --out a --filter b --x0 -1,2 3 --smooth --model m",
        f"simulate --system linear --out a --trajectories 2 --length 3 --seed 4 {SYSTEM}",
        "train --stall 0.1 --starts true --thinning 2 --loss distance --folds 0 --gate 5.0",
        "train --tail off --correction off --features invariant --gain tracked --filter auto",
        "estimate run - --follow --gate off --time t --time-unit ms --date-order dmy",
        "track a b --out c --causal --plot d --step 2.0 --coordinates metres --lat e --lon f",
        "track a --x b --y c --accuracy d --trajectory e --time f --time-unit days",
        "export run --to stablehlo --out a --filter b --name c --model d --double",
    ],
)
def test_every_flag_takes_its_value(command):
    parsed = vars(build_parser().parse_args(command.split()))
    for flag, words in re.findall(r"--([\w-]+)((?: (?!--)\S+)*)", command):
        value = parsed[flag.replace("-", "_")]
        assert value is True if not words else words.split()[0] in str(value)


@pytest.mark.parametrize("command", ["train", "evaluate", "estimate", "simulate"])
def test_each_command_is_a_module(command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [command, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module(f"jmf_jax.{command}", run_name="__main__")
    assert f"jmf {command}" in capsys.readouterr().out


def test_the_names_of_format_2(linear, tracks, tmp_path):
    states, guess = ["x", "vx", "y", "vy", "b"], both_ways(jmf.Parameter, value=0.1, spread=0.1)
    sensors, errors = jmf.sensors, {"bias": 0.0, "scale": 1.0, "lag": guess}
    h = sensors.combine(
        sensors.position(states=states, at=[0, 0], yaw=0.0, **errors),
        sensors.velocity(states=states, motion=jmf.motion.stopped(states=states, dt=1.0)),
        sensors.speed(states=states),
        sensors.range(states=states, at=[0, 0, 1], height=1.0),
        sensors.bearing(states=states, at=[1, 1], heading=0.0, onboard=True),
        both_ways(sensors.reading, states=states, of=["b"]),
    )
    readings = {"heading": "b", "yaw_rate": 0.0, "heading_bias": 0.0, "heading_lag": 0.0}
    scales = {"speed_scale": 1.0, "yaw_rate_scale": 1.0, "yaw_rate_bias": 0.0}
    f = jmf.motion.odometry(states=states, speed=1.0, **readings, **scales, dt=1.0)
    f = both_ways(jmf.motion.drifting, motion=f, states=states, time_constants={"b": 9.0})
    named = {"states": states, "observations": None, "inputs": ["sd"], "dt": 1.0}
    extras = {"parameters": {"p": guess}, "accuracy": {"y0": "sd"}, "angles": ["b"]}
    model = both_ways(jmf.Model, modes=[jmf.Mode(f, h)], **named, **extras)
    assert model.shape == (1, 5, 8) and model.mode_names == ("mode0",)
    assert model.parameters["p"].value == model.parameters["p"].spread

    statistics = both_ways(jmf.Statistics, Q=1, R=5, transition=EYE, initial=[0.5, 0.5])
    imm = both_ways(jmf.IMM, model=linear.model, statistics=statistics, unscented=False)
    assert dataclasses.replace(imm, unscented=True).unscented
    assert dataclasses.replace(statistics, Q=2).Q == 2
    one = {"model": linear.model.modes[0], "statistics": jmf.Statistics(1, 5), "unscented": True}
    assert both_ways(jmf.KalmanFilter, **one).statistics.transition.shape == (1, 1)
    given = {"estimate": jmf.run(imm, tracks.observations[0], linear.x0), "states": tracks[0]}
    assert jmf.score(**given, model=linear.model)["mse"] > 0
    jmf.plot(**given, model=linear.model, show="modes", trajectory=0, path=tmp_path / "p.png")
    assert jmf.export(filter=imm, out=tmp_path, to="c", name="a", P0=1.0, double=True)
    stream = jmf.Stream(filter=imm, x0=linear.x0, P0=None, double=False)
    assert both_ways(stream.fresh().step, y=np.ones(2), u=None).mean.shape == (4,)
    assert (stream.backend, stream.reason, stream.outlier) == ("c", None, None)

    frame = pd.DataFrame({"clock": [0, 1, 2], "meas_x": [0, 1, 2], "meas_y": 5})
    layout = {"columns": {"time": "clock"}, "time_unit": "s", "date_order": "dmy"}
    assert len(jmf.read_trajectories(frame, linear.model, **layout)) == 1
    table = jmf.track(path_or_frame=frame, causal=True, step=None, coordinates="metres", **layout)
    assert " ".join(table.columns) == (
        "trajectory time x y vx vy speed course sd_position p_stopped p_steady p_manoeuvring "
        "outlier"
    )


def test_what_format_3_added(linear, tracks, tmp_path):
    imm, ys = jmf.IMM(linear.model, linear.statistics), tracks.observations[0]
    found = both_ways(jmf.segments, filter=imm, ys=ys, x0=linear.x0, P0=None, inputs=None)
    assert " ".join(found.columns) == "trajectory mode first last probability"
    ahead = jmf.forecast(imm, ys, linear.x0, 2)
    assert ahead.observations.shape == (2, 2) and ahead.observation_cov.shape == (2, 2, 2)
    assert both_ways(jmf.Stream(imm, linear.x0).predict, steps=2, u=None).mean.shape == (4,)
    jmf.save(imm, tmp_path / "imm")
    assert jmf.load(tmp_path / "imm", statistics=linear.statistics).statistics.tail is None

    modes = [jmf.Mode(None, lambda x, u, p, j=j: p["level"][j : j + 1]) for j in range(2)]
    model = jmf.Model(modes, [], ["y"], parameters={"level": jmf.Parameter([0, 3], 1)})
    labels = np.arange(100) // 10 % 2
    data = jmf.Trajectories(np.random.default_rng(0).normal(3 * labels), modes=labels)
    fitted = jmf.fit("mle", model, data, statistics=jmf.Statistics(R=1), use_modes=True)
    assert fitted.bic > fitted.aic > -2 * fitted.log_likelihood
    assert set(fitted.standard_errors) == {"transition"}

    log = pd.DataFrame({"time": [0, 1, 2], "x": [0, 1, 2], "y": 5})
    cleaned = jmf.track(log, coordinates="metres", every=0.5)
    stops = both_ways(jmf.stops, cleaned=cleaned, at_least=60)
    assert " ".join(stops.columns) == "trajectory start end duration x y"


@pytest.mark.parametrize(
    "command",
    [
        "train --use-modes --column a=b --augment on --stall 0.1 --thinning 5 --starts true",
        "train --tail off --correction off --features relative --gain tracked --filter mle",
        "estimate run data.csv --segments s.csv --column a=b",
        "track log.gpx --every 10 --stops stops.csv",
    ],
)
def test_the_flags_that_format_3_added(command):
    assert build_parser().parse_args(command.split()).command == command.split()[0]
