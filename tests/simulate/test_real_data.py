import json

import pytest

import kilowait


@pytest.fixture(scope="module")
def ercot(shared):
    folder = shared / "data/ercot"
    return {
        "prices": kilowait.read_prices(folder / "realtime_2022_2024.csv"),
        "reserve_prices": kilowait.read_reserve_prices(sorted(folder.glob("DAMASMCPC_*.csv"))),
        "timezone": "America/Chicago",
    }


@pytest.mark.parametrize("place", ["home", "work"])
@pytest.mark.parametrize("year", [2023, 2024])
@pytest.mark.parametrize("reserve", ["none", "unreserved"])
def test_baselines_match_the_independent_totals(shared, ercot, place, year, reserve):
    cases = json.loads((shared / "cases/backtest_totals.json").read_text())
    expected = cases[f"{place}_{year}_{reserve}"]
    sessions = shared / f"data/charging/{place}_{year}.csv"
    result = kilowait.backtest(
        sessions=sessions, reserve=reserve, policies=["average-rate"], **ercot
    )
    for name in ("immediate", "average-rate", "hindsight"):
        assert result.policies[name].cost == pytest.approx(expected[name], abs=0.02)
        assert result.policies[name].delivered_kwh == pytest.approx(expected["kwh"], abs=0.01)


def test_optimal_fills_every_car_and_captures_most_of_the_saving(shared, ercot):
    sessions = shared / "data/charging/home_2024.csv"
    optimal = kilowait.backtest(sessions=sessions, policies=["optimal"], **ercot).policies[
        "optimal"
    ]
    assert optimal.shortfall_kwh == 0
    assert optimal.captured >= 0.55


def test_with_day_ahead_prices_optimal_beats_the_day_ahead_plan(shared, ercot):
    policies = kilowait.backtest(
        sessions=shared / "data/charging/work_2024.csv",
        day_ahead=shared / "data/ercot/dayahead_2022_2024.csv",
        reserve="none",
        policies=["optimal", "day-ahead"],
        **ercot,
    ).policies
    assert policies["optimal"].captured >= max(0.62, policies["day-ahead"].captured)
