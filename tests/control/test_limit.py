"""What a site limit promises, whatever the prices and the strategy."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from fleets import SLOT, START, by_slot

import kilowait


def cars(stays, energy_kwh, max_kw):
    """Each stay is a pair of slots, counted from `START`."""
    arrival, departure = ([START + slot * SLOT for slot in end] for end in zip(*stays, strict=True))
    columns = {"arrival": arrival, "departure": departure, "energy_kwh": energy_kwh}
    return pl.DataFrame(columns | {"max_kw": max_kw})


def falling_prices(sample):
    """From `START` on, each slot is cheaper than the one before, and that is known."""
    slot = (pl.col("start") - START) / SLOT
    prices = sample.prices.with_columns(price=100 - slot.clip(0, 90))
    return {"prices": prices, "price_known": "day-ahead", "day_ahead": None, "reserve": "none"}


def test_with_hourly_prices_a_limit_holds_for_every_quarter_hour(run, sample):
    four = cars([(-1, 1)] * 4, energy_kwh=5.5, max_kw=11)  # from 18:45 to 19:15
    result = run(four, prices=sample.day_ahead, reserve="none", site_limit=11)
    for name, totals in result.policies.items():
        assert (totals.delivered_kwh, totals.peak_kw) == pytest.approx((5.5, 11)), name


def test_with_hourly_prices_a_limit_and_a_building_change_by_the_quarter_hour(run, sample):
    result = run(
        cars([(0, 4)], energy_kwh=20, max_kw=20),
        prices=sample.day_ahead,
        reserve="none",
        site_limit="00:00=16,19:15=8,19:30=16",
        building_load="00:00=0,19:45=12",
    )
    for name in result.policies:
        energy_kwh, _, _ = by_slot(result, name, slots=4)
        assert energy_kwh[0] == pytest.approx([4, 2, 4, 1]), name


@pytest.mark.parametrize("policy", ["optimal", "certainty-equivalent", "day-ahead"])
def test_every_planner_leaves_room_for_the_cars_that_came_on_earlier_days(run, sample, policy):
    # The second car needs the whole limit during the first car's cheapest slots.
    stays = [(96 * day + arrival, 96 * day + 16) for day in (-1, 0) for arrival in (0, 8)]
    result = run(cars(stays, 20, 10), site_limit=10, policies=policy, **falling_prices(sample))
    today = result.sessions.filter(pl.col("arrival") >= START, policy=policy)
    assert today["shortfall_kwh"].to_list() == pytest.approx([0, 0])


class Idle:
    name = "idle"

    def request(self, observation):
        return kilowait.Request(0, guard=False)


@pytest.mark.parametrize("limit_kw", [4, 8, 12, 16])
@pytest.mark.parametrize("shortfall_price", [np.inf, 300])
def test_on_a_starved_site_no_policy_captures_more_than_hindsight(
    run, sample, limit_kw, shortfall_price
):
    days = pl.col("arrival").is_between(START - timedelta(1), START + timedelta(2))
    terms = {"reserve": "none", "site_limit": limit_kw, "shortfall_price": shortfall_price}
    policies = run(sample.sessions.filter(days), **terms).policies
    assert policies["immediate"].shortfall_kwh > policies["hindsight"].shortfall_kwh + 10
    assert policies["hindsight"].captured == pytest.approx(1)
    if shortfall_price == np.inf:
        unpriced_share = policies["immediate"].saving / policies["hindsight"].saving
        assert policies["immediate"].captured < min(unpriced_share, 1)
    assert all((totals.captured or 0) <= 1 + 1e-6 for totals in policies.values())


def test_captured_charges_missing_energy_at_the_highest_price_of_the_stay(run, sample):
    car = cars([(0, 4)], energy_kwh=1, max_kw=4)  # its slots cost 100, 99, 98 and 97
    idle = run(car, policies=[Idle()], **falling_prices(sample)).policies["idle"]
    assert (idle.cost, idle.saving, idle.captured) == pytest.approx((0, 0.1, 0))
