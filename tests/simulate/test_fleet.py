"""Sessions that are simulated from a description of the vehicles."""

import json
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import kstest, uniform

import kilowait

ZONE = "America/Chicago"
VANS = {
    "name": '"van"',
    "count": 30,
    "max_kw": 11,
    "energy_kwh": [20, 60],
    "arrival": '"17:00-19:00"',
    "departure": '"06:00"',
    "days": '"Mon-Fri"',
}


def table(**changes):
    return "\n".join(["[[vehicles]]", *(f"{k} = {v}" for k, v in (VANS | changes).items()), ""])


@pytest.fixture
def sessions_of(sample, tmp_path):
    def simulate(toml, prices=sample.prices, **options):
        (tmp_path / "fleet.toml").write_text(toml)
        options = {"timezone": ZONE, "policies": []} | options
        result = kilowait.backtest(prices, fleet=tmp_path / "fleet.toml", **options)
        rows = result.sessions.filter(policy="immediate")
        return rows["id", "arrival", "departure", "energy_kwh", "max_kw"]

    return simulate


def test_each_vehicle_comes_once_on_each_of_its_days_as_described(sessions_of):
    vans = sessions_of(table(), start="2025-06-02", end="2025-06-29")  # four weeks
    assert len(vans) == vans["id"].n_unique() == 30 * 20
    assert set(vans["arrival"].dt.weekday()) == {1, 2, 3, 4, 5}
    assert set(vans["departure"].dt.time()) == {time(6)}
    assert set(vans["departure"].dt.date() - vans["arrival"].dt.date()) == {timedelta(1)}
    hour = vans["arrival"].dt.hour() + vans["arrival"].dt.minute() / 60
    assert kstest(hour, uniform(17, 2).cdf).pvalue > 0.01
    assert kstest(vans["energy_kwh"], uniform(20, 40).cdf).pvalue > 0.01


def test_only_the_seed_changes_the_sessions_of_a_vehicle(sessions_of):
    week = {"start": "2025-06-09", "end": "2025-06-15"}
    vans = sessions_of(table(), **week).sort("id")
    more = sessions_of(table(name='"bus"') + table(count=40), start="2025-06-01")
    assert_frame_equal(vans, more.join(vans["id"].to_frame(), on="id").sort("id"))
    assert not vans.equals(sessions_of("seed = 1\n" + table(), **week).sort("id"))


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 8), 6), (date(2025, 11, 1), 8)])
def test_times_follow_the_local_clock_when_it_changes(sessions_of, day, hours):
    midnight = datetime.combine(day, time(), ZoneInfo(ZONE))
    around = (midnight + timedelta(days) for days in (-10, 3))
    prices = pl.DataFrame({"start": pl.datetime_range(*around, "1h", eager=True), "price": 50.0})
    night = table(count=1, arrival='"23:00"', days='"Sat"')
    (stay,) = sessions_of(night, prices).select(pl.col("departure") - pl.col("arrival")).to_series()
    assert stay == timedelta(hours=hours)


def test_by_default_it_fills_the_time_that_the_prices_allow(sessions_of, sample):
    rows = sessions_of(table(count=1, days='"Mon-Sun"', months='"Apr-May, Jul"'))
    assert rows["arrival"].min().date() == date(2025, 4, 9)
    assert rows["departure"].max().date() == sample.prices["start"].max().date()
    assert set(rows["arrival"].dt.month()) == {4, 5, 7}


@pytest.mark.parametrize(
    ("toml", "options", "words"),
    [
        (table(arrival='"5pm"'), {}, r"vehicles\[0\].arrival: '5pm' is not a time"),
        (table(departure='"18:00"'), {}, "arrival and departure overlap"),
        (table(departure='"16:00-17:30"'), {}, "arrival and departure overlap"),
        (table(energy_kwh=[60, 20]), {}, r"energy_kwh: \[60, 20\] is not an energy"),
        (table(energy_kwh=[20, 40_000]), {}, "no stay is long enough for 40000 kWh"),
        (table(max_kw=11_000), {}, "max_kw: Input should be less than"),
        (table().replace("[[vehicles]]", "[vehicles]"), {}, r"double brackets: \[\[vehicles"),
        (table(), {"start": "2026-01-01"}, "stop before that"),
        (table(max_kwh=11), {}, "Did you mean max_kw"),
        (table() + table(), {}, "the same name"),
        (table(count=100_000), {}, "the limit is 1,000,000"),
        (table(months='"Dec"'), {}, "has no session from 2025-04-09"),
        (table(), {"end": "2026-01-01"}, "Give prices that cover them"),
        (table(), {"sessions": "log.csv"}, "either --sessions, or --fleet"),
        (table(), {"max_kw": 7}, "With a fleet, leave it out"),
        ("", {}, "vehicles: Field required"),
    ],
)
def test_mistakes_are_named(sessions_of, toml, options, words):
    with pytest.raises(kilowait.InputError, match=words):
        sessions_of(toml, **options)


def test_the_example_runs_in_a_batch_and_is_called_simulated(sample, command, tmp_path):
    sample.write(tmp_path)
    assert command("example", "fleet", "--out", tmp_path / "fleet.toml")[0] == 0
    code, _, error = command("example", "fleet", "--out", tmp_path / "fleet.toml")
    assert (code, "is there already" in error) == (2, True)
    keys = f'prices = "simulated_prices.csv"\ntimezone = "{ZONE}"\nstart = 2025-07-21'
    (tmp_path / "runs.toml").write_text(f'{keys}\n[depot]\nfleet = "fleet.toml"')
    depot = json.loads(command("batch", tmp_path / "runs.toml", "--json")[1])["runs"]["depot"]
    assert (depot["simulated"], depot["sessions"]) == (True, 150)
    assert "depot: The sessions are simulated" in command("batch", tmp_path / "runs.toml")[1]
    assert "takes one file" in command("backtest", "--prices=a", "--fleet=b", "--fleet=c")[2]
