"""Bills, and savings on them, that are small enough to work out by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from kilowait.billing.bill import Schedule, bill
from kilowait.prices.model import Quote
from kilowait.prices.products import Product
from kilowait.simulate.comparison import saving_interval


def two_slots(*amounts):
    """Each pair as `[slot, account]`, for one account."""
    return np.array(amounts, float)[:, :, None]


PRICES = Quote(*two_slots([50, -20], [8, 4], [2, 6]))  # energy, up and down
# 10 kWh at 50 and 5 kWh at -20 per MWh cost 0.40.
ENERGY_KWH = [10, 5]


@pytest.mark.parametrize(
    ("product", "up_kwh", "down_kwh", "revenue"),
    [
        (Product.UP_DOWN, [10, 5], [0, 5], 0.080 + 0.020 + 0.030),
        (Product.UNRESERVED, [10, 5], [10, 5], 0.050 + 0.025),  # at the mean of both prices
        (Product.NONE, [0, 0], [0, 0], 0),
    ],
)
def test_the_cost_is_that_of_the_energy_less_the_pay_for_reserve(
    product, up_kwh, down_kwh, revenue
):
    ours = bill(Schedule(*two_slots(ENERGY_KWH, up_kwh, down_kwh)), PRICES, product)
    assert (*ours.energy_cost, *ours.reserve_revenue) == pytest.approx((0.40, revenue))
    assert ours.cost == pytest.approx([0.40 - revenue])


@pytest.mark.parametrize(("price_per_mwh", "worth"), [(300, 0.60), (np.inf, 0)])
def test_a_priced_shortfall_counts_in_the_total_but_not_in_the_cost(price_per_mwh, worth):
    schedule = Schedule(*two_slots(ENERGY_KWH, [0, 0], [0, 0]))
    ours = bill(schedule, PRICES, Product.NONE, undrawn_kwh=2, shortfall_price=price_per_mwh)
    assert (*ours.cost, *ours.shortfall_cost) == pytest.approx((0.40, worth))
    assert ours.total == pytest.approx([0.40 + worth])


@pytest.mark.parametrize(("weeks", "interval"), [(3, None), (4, (28, 28))])
def test_a_saving_has_an_interval_from_four_weeks_on(weeks, interval):
    arrival_s = 86_400 * np.arange(7 * weeks)  # a car a day, which stays an hour and saves 1
    sessions = SimpleNamespace(arrival_s=arrival_s, departure_s=arrival_s + 3600)
    run = SimpleNamespace(
        setup=SimpleNamespace(sessions=sessions), site=SimpleNamespace(meter=None)
    )
    assert saving_interval(run, np.ones(7 * weeks)) == pytest.approx(interval)
