"""Limits in amps, judged by currents that are worked out here from the schedules."""

import numpy as np
import polars as pl
import pytest
from fleets import by_slot, fleet, hours_present, signal
from scipy.optimize import linprog

import kilowait

CIRCUITS = {"garage": 20, "garage/left": 13, "garage2": 16}
LIMITS = {"": 25} | CIRCUITS


def wired_fleet(rng, count=9, **options):
    wiring = rng.choice(["L1", "L1", "L2", "L3", "L2L3", "L1L2L3"], count)
    cars = fleet(rng, count, **options).with_columns(
        wiring=wiring, circuit=pl.Series(rng.choice(list(LIMITS), count)).replace("", None)
    )
    max_kw = 3.68 * pl.col("wiring").str.count_matches("L")
    return cars.with_columns(
        energy_kwh=0.6 * pl.col("energy_kwh") * max_kw / pl.col("max_kw"), max_kw=max_kw
    )


def amps_per_kw(cars):
    """`[car, phase of a circuit]`, and the limit of each of those."""
    below = {"": list(LIMITS), "garage": ["garage", "garage/left"]}
    rows = [(path, phase) for path in LIMITS for phase in ("L1", "L2", "L3")]
    use = [
        [
            (phase in wiring and (circuit or "") in below.get(path, [path]))
            / (0.23 * wiring.count("L"))
            for path, phase in rows
        ]
        for wiring, circuit in cars["wiring", "circuit"].rows()
    ]
    return np.array(use), np.array([LIMITS[path] for path, _ in rows])


def most_kwh(cars, share=1.0):
    """The most energy that any schedule delivers within this share of the limits."""
    cap_kwh, (use, limits) = (
        hours_present(cars, 64) * cars["max_kw"].to_numpy()[:, None],
        amps_per_kw(cars),
    )
    matrix = np.vstack([np.kron(np.eye(len(cars)), np.ones(64)), np.kron(use.T, np.eye(64))])
    bounds = np.concatenate([cars["energy_kwh"], np.repeat(share * limits / 4, 64)])
    each = np.column_stack([np.zeros(cap_kwh.size), cap_kwh.ravel()])
    return -linprog(-np.ones(cap_kwh.size), matrix, bounds, bounds=each).fun


@pytest.mark.parametrize("seed", range(12))
def test_no_policy_passes_a_phase_and_hindsight_delivers_the_most(run, seed):
    rng = np.random.default_rng(seed)
    terms = [
        {"reserve": "none"},
        {"reserve": "none", "min_kw": 1.38, "min_run_minutes": 30},
        {"reserve": "up-down"},
        {"reserve": "headroom", "regulation_signal": signal(rng, bias=-0.5)},
    ][seed % 4]
    cars = wired_fleet(rng)
    result, (use, limits) = run(cars, limit_amps=25, circuits=CIRCUITS, **terms), amps_per_kw(cars)
    for policy in result.policies:
        energy_kwh, _, down_kwh = by_slot(result, policy)
        called_kwh = energy_kwh + (down_kwh if terms["reserve"] == "up-down" else 0)
        assert (4 * called_kwh.T @ use <= limits + 1e-5).all(), policy
    assert result.policies["hindsight"].delivered_kwh == pytest.approx(most_kwh(cars), abs=1e-4)


def test_cars_that_are_all_there_finish_if_they_could_with_a_tenth_to_spare(run):
    tight = 0
    for seed in range(60):
        cars = wired_fleet(np.random.default_rng(seed), together=True)
        if most_kwh(cars, share=0.9) > cars["energy_kwh"].sum() - 1e-6:
            tight += most_kwh(cars, share=0.6) < cars["energy_kwh"].sum() - 1e-6
            result = run(cars, limit_amps=25, circuits=CIRCUITS, reserve="none", policies="optimal")
            assert result.policies["optimal"].shortfall_kwh < 1e-3, seed
    assert tight > 10


def test_without_wiring_a_slow_car_counts_on_every_phase(run):
    cars = fleet(np.random.default_rng(0), together=True).with_columns(max_kw=3.68)
    result = run(cars, limit_amps=16, policies="immediate")
    assert result.policies["immediate"].peak_kw == pytest.approx(3.68)
    assert any("no wiring" in note for note in result.notes)


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"wiring": "L1L1"}, {}, "row 1: wiring is 'L1L1'"),
        ({"circuit": "shed"}, {}, "no circuit 'shed'"),
        ({}, {"circuits": "garage/left=16"}, "not 'garage'"),
        ({}, {"circuits": "garage"}, "Write it like garage=32"),
        ({}, {"circuits": "garage=16", "limit_amps": None}, "Give --limit-amps"),
    ],
)
def test_bad_wiring_is_refused_by_name(run, columns, options, words):
    cars = fleet(np.random.default_rng(0)).with_columns(
        **{k: pl.lit(v) for k, v in columns.items()}
    )
    with pytest.raises(kilowait.InputError, match=words):
        run(cars, **{"limit_amps": 16} | options)
