import json
import os
import signal
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster

import kilowait

SMALL = {"scenarios": 260, "vehicles": 200, "sigmas": [0, 10]}


def test_costs_are_those_that_the_solver_predicts():
    arrival = datetime(2025, 1, 1, 18, 30, tzinfo=UTC)
    car = pl.DataFrame(
        {"arrival": [arrival], "departure": arrival + timedelta(hours=30), "kwh": 20, "max_kw": 7}
    )
    found = kilowait.study(scenarios=4000, vehicles=2, sigmas=[8], sessions=car, timezone="UTC")
    mean, reserve = np.tile(found.mean_prices, 2), np.tile(found.reserve_prices, 2)
    model = kilowait.models.normal(mean, 8, reserve=reserve, slot_minutes=60)
    load = kilowait.Load(20, 7, departure_minute=42.5 * 60, arrival_minute=18.5 * 60)
    expected = {
        "optimal": kilowait.solve(model, load, reserve="unreserved").expected_cost,
        "optimal-energy-only": kilowait.solve(model, load).expected_cost,
        "static-certainty-equivalent": np.sort(mean[19:42])[:3] @ [7, 7, 6] / 1000,
        "immediate": mean[18:22] @ [3.5, 7, 7, 2.5] / 1000,
        "average-rate": mean[:24].mean() * 20 / 1000,
    }
    for name, result in found.results[8].items():
        assert result.cost_margin < 0.005
        assert result.cost == pytest.approx(expected[name], abs=1.5 * result.cost_margin)
        assert sum(result.load_kw) == pytest.approx(40)


def test_the_command_gives_the_same_numbers_whatever_the_threads_or_other_spreads(
    command, monkeypatch
):
    results = []
    for threads, more in (("1", []), ("2", ["--sigma", 3])):
        monkeypatch.setenv("KILOWAIT_THREADS", threads)
        _, out, _ = command(
            "study", "--scenarios", 110, "--vehicles", 99, "--sigma", 10, *more, "--json"
        )
        results.append(json.loads(out)["results"][-1])
    assert results[0] == results[1]
    optimal = results[0]["policies"]["optimal"]
    assert optimal["daily_peak_to_average"] > optimal["peak_to_average"] > 1


@pytest.mark.parametrize(
    "bad", [["--scenarios", 0], ["--vehicles", -1], ["--sigma", "nan"], ["--sigma", -1]]
)
def test_bad_sizes_are_refused(command, bad):
    code, _, error = command("study", *bad)
    assert (code, bad[0][2:] in error) == (2, True)


def test_a_cluster_gives_the_local_numbers_though_a_worker_dies(sample):
    week = {"prices": sample.prices, "sessions": sample.sessions, "end": "2025-06-05"}
    runs = {"before": week, "after": week | {"price_known": "after"}}
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done):
            if victims:
                assert done < 0.1
                os.kill(victims.pop(), signal.SIGKILL)

        long = SMALL | {"scenarios": 2000}
        remote = kilowait.study(**long, scheduler=cluster.scheduler_address, progress=kill_one)
        assert not victims
        assert remote.to_json() == kilowait.study(**long).to_json()
        there, here = (
            kilowait.backtests(runs, scheduler=s) for s in (cluster.scheduler_address, None)
        )
    assert [r.to_json() for r in there.values()] == [r.to_json() for r in here.values()]
    assert here["before"].to_json() != here["after"].to_json()
