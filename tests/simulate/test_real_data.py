import json

import pytest

import kilowait

pytestmark = pytest.mark.long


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


def test_under_a_limit_the_guard_keeps_the_rolling_plan_from_leaving_cars_short(shared, ercot):
    policies = kilowait.backtest(
        sessions=shared / "data/charging/work_2024.csv",
        day_ahead=shared / "data/ercot/dayahead_2022_2024.csv",
        reserve="none",
        site_limit=120,
        **ercot,
    ).policies
    for name in ("optimal", "certainty-equivalent", "day-ahead"):
        assert policies[name].shortfall_kwh < 0.002 * policies[name].delivered_kwh, name
    assert max(totals.peak_kw for totals in policies.values()) <= 120 + 1e-6


def test_with_day_ahead_prices_optimal_beats_the_day_ahead_plan(shared, ercot):
    policies = kilowait.backtest(
        sessions=shared / "data/charging/work_2024.csv",
        day_ahead=shared / "data/ercot/dayahead_2022_2024.csv",
        reserve="none",
        policies=["optimal", "day-ahead"],
        **ercot,
    ).policies
    assert policies["optimal"].captured >= max(0.62, policies["day-ahead"].captured)


def test_helper_processes_change_no_figure(shared, ercot, monkeypatch):
    results = []
    for threads in "12":
        monkeypatch.setenv("KILOWAIT_THREADS", threads)
        results.append(kilowait.backtest(sessions=shared / "data/charging/home_2024.csv", **ercot))
    assert results[0].to_json() == results[1].to_json()


# The office misses its target of 80%, as docs/results.md says. Its figure guards against worse.
@pytest.mark.parametrize(("number", "least_captured"), [(0, 0.85), (1, 0.9), (2, 0.78)])
def test_under_a_tariff_the_bills_match_and_optimal_captures_most(
    shared, ercot, number, least_captured
):
    case, data = (
        json.loads((shared / "cases/bill_totals.json").read_text())[number],
        shared / "data",
    )
    has_base_load = case["building_and_solar"]
    policies = kilowait.backtest(
        ercot["prices"],
        data / "charging" / case["sessions"],
        day_ahead=data / "ercot/dayahead_2022_2024.csv",
        tariff=data / "tariffs" / case["tariff"],
        building_load=data / "site/office_load_2023_2024.csv" if has_base_load else None,
        solar=data / "site/solar_2023_2024.csv" if has_base_load else None,
        timezone=ercot["timezone"],
        policies=["optimal", "average-rate"],
    ).policies
    for name in ("immediate", "average-rate", "hindsight"):
        assert policies[name].cost == pytest.approx(case[name], abs=0.5), name
    assert policies["optimal"].delivered_kwh == pytest.approx(case["kwh"], abs=0.01)
    assert policies["optimal"].captured >= least_captured


def test_a_depot_with_known_prices_and_a_limit_captures_nearly_all(shared):
    optimal = kilowait.backtest(
        shared / "data/europe/germany_dayahead_2022_2024.csv",
        shared / "data/charging/depot_simulated_2024.csv",
        price_known="day-ahead",
        timezone="Europe/Berlin",
        site_limit=150,
        policies="optimal",
    ).policies["optimal"]
    assert optimal.shortfall_kwh == 0
    assert optimal.captured >= 0.97


@pytest.mark.parametrize(
    ("name", "start", "least_captured", "most_short"),
    [
        ("home_users_2023_2024", "2024-01-01", 0.52, 0.035),
        ("work_stated_2024", "2024-06-01", 0.37, 0.015),
    ],
)
def test_learned_departures_meet_their_targets(
    shared, ercot, name, start, least_captured, most_short
):
    result = kilowait.backtest(
        sessions=shared / f"data/charging/{name}.csv",
        day_ahead=shared / "data/ercot/dayahead_2022_2024.csv",
        start=start,
        departures="learned",
        shortfall_price=300,
        sweep_readiness=[98],
        reserve="none",
        policies="optimal",
        **ercot,
    )
    assert result.policies["optimal"].captured >= least_captured
    assert result.policies["optimal"].short_share <= most_short
    assert result.saving_by_readiness["ready"].item() >= 97.8
    for expected, left in result.departure_calibration.rows():
        assert left == pytest.approx(expected, abs=0.05)


def test_under_real_calls_up_and_down_reserve_pays_for_a_year_of_charging(shared, ercot):
    optimal = kilowait.backtest(
        sessions=shared / "data/charging/home_2024.csv",
        day_ahead=shared / "data/ercot/dayahead_2022_2024.csv",
        reserve="up-down",
        regulation_signal=shared / "data/regulation/regd_2s_two_days.csv",
        policies="optimal",
        **ercot,
    ).policies["optimal"]
    assert optimal.cost <= 0
    assert optimal.shortfall_kwh == 0
    assert 0.75 < optimal.tracking_score < 1
