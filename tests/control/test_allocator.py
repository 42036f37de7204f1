"""One step of the allocator, on sites small enough to work out by hand.

A step is an hour here, so a car that stays for all of it draws as many kWh as kW.
"""

import math
from typing import NamedTuple

import numpy as np
import pytest

from kilowait import Request
from kilowait.control.allocator.allocate import allocate
from kilowait.control.allocator.setpoints import setpoints
from kilowait.control.arrivals import ArrivalForecast
from kilowait.control.observation import Observation, SiteContext
from kilowait.prices.market import Market
from kilowait.prices.products import Product
from kilowait.site.connection import Chargers, Site
from kilowait.site.loads import Loads

NOW, HOURS = 72, 120


class Car(NamedTuple):
    """Times are in hours from now."""

    need_kwh: float
    leaves: float
    asks_kw: float = 0
    arrives: float = 0
    max_kw: float = 10
    min_kw: float = 0
    on_since: float = math.nan
    charge_now: bool = False
    shortfall_price: float = math.inf


def column(cars, field):
    return np.array([getattr(car, field) for car in cars], float)


def loads_of(cars, now=0):
    times = (now + column(cars, end) for end in ("arrives", "leaves"))
    return Loads(*times, *(column(cars, f) for f in ("need_kwh", "max_kw", "shortfall_price")))


def step(cars, limit_kw=(100,), earlier=(), first_kw=None, **terms):
    """The allocation and the setpoints. `limit_kw` is by the hour, and its last value goes on."""
    prices = {"energy": np.ones(HOURS), "reserve": np.ones((2, HOURS))}
    # The step is on a Friday, so the four days before it are of the same kind.
    market = Market(start_s=5 * 86_400, slot_s=3600, slots=HOURS, timezone="UTC", **prices)
    site = Site(market, capacity_kw=np.r_[np.zeros(NOW), limit_kw], **terms)
    context = SiteContext(site, market, {}, ArrivalForecast(loads_of(earlier, NOW), market))
    observation = Observation(context, NOW, np.arange(len(cars)), loads_of(cars), elapsed=0)
    chargers = Chargers(
        column(cars, "min_kw"), NOW + column(cars, "on_since"), column(cars, "charge_now") > 0
    )
    allocation = allocate(Request(column(cars, "asks_kw"), True, first_kw), observation, chargers)
    return allocation, setpoints(allocation, observation)


def drawn_kwh(cars, **site):
    return step(cars, **site)[0].energy_kwh.tolist()


def held_kw(cars, **site):
    return step(cars, **site)[1].power_kw.tolist()


def every_day(need_kwh):
    return [visitor(days_ago, need_kwh) for days_ago in range(1, 5)]


def visitor(days_ago, need_kwh):
    """A car that came an hour later than now, and charged flat out for the hour that it stayed."""
    return Car(need_kwh, arrives=1 - 24 * days_ago, leaves=2 - 24 * days_ago, max_kw=need_kwh)


@pytest.mark.parametrize(
    ("limit_kw", "expected_kwh"),
    [
        (2, [2, 0, 0, 0, 0, 0]),
        (4, [2, 2, 0, 0, 0, 0]),
        (6, [2, 2, 2, 0, 0, 0]),
        (8, [2, 2, 2, 2, 0, 0]),
        (10, [2, 2, 2, 2, 2, 0]),
        (12, [2, 2, 2, 2, 2, 2]),
        (99, [2, 2, 2, 2, 2, 2]),
    ],
)
def test_capacity_is_handed_out_in_order(limit_kw, expected_kwh):
    cars = [
        Car(2, leaves=1),  # cannot wait
        Car(10, leaves=8, min_kw=2, on_since=-1),  # is halfway through its least run
        Car(6, leaves=2),  # gets only 4 in the next hour, if the daily visitor comes again
        Car(4, leaves=8, max_kw=2, charge_now=True),
        Car(10, leaves=6, asks_kw=2),  # is the strategy's first choice
        Car(20, leaves=6, asks_kw=2),
    ]
    site = {"limit_kw": [limit_kw, 10, 100], "earlier": every_day(6), "min_run_minutes": 120}
    assert drawn_kwh(cars, first_kw=[0, 0, 0, 0, 2, 0], **site) == pytest.approx(expected_kwh)


@pytest.mark.parametrize(
    ("visitors_kwh", "due_kwh"),
    [
        pytest.param([5] * 7, 1, id="a-regular-site-needs-no-margin"),
        pytest.param([5, 0, 0, 0, 0, 0, 0], 1 + 1.5646, id="yesterday-was-the-busiest"),
        pytest.param([0, 0, 0, 0, 0, 0, 5], 1 + 1.5646, id="three-weeks-ago-was"),
    ],
)
def test_the_guard_leaves_room_for_the_busiest_day_and_for_uncertainty(visitors_kwh, due_kwh):
    similar_days = [1, 2, 3, 4, 7, 14, 21]
    earlier = [
        visitor(days, kwh or 1e-9) for days, kwh in zip(similar_days, visitors_kwh, strict=True)
    ]
    # A visitor may take 5 of the next hour's 10 kWh. One such day in seven gives a deviation of
    # 1.75 kWh in a total of 6.71, and 0.6 times that share of the limit is kept free.
    drawn = drawn_kwh([Car(6, leaves=2)], limit_kw=[10], earlier=earlier)
    assert drawn == pytest.approx([due_kwh], abs=0.01)


def test_a_car_with_a_shortfall_price_is_not_guarded():
    assert drawn_kwh([Car(4, leaves=1), Car(4, leaves=1, shortfall_price=50)]) == [4, 0]


@pytest.mark.parametrize(
    ("on_since", "expected_kwh"), [(math.nan, [8, 0]), (-1, [0, 8])], ids=["idle", "running"]
)
def test_the_turn_goes_to_a_running_charger_and_else_to_the_most_urgent(on_since, expected_kwh):
    urgent = Car(12, leaves=8, asks_kw=4, min_kw=6)
    other = Car(10, leaves=8, asks_kw=4, min_kw=6, on_since=on_since)
    assert drawn_kwh([urgent, other], limit_kw=[8]) == pytest.approx(expected_kwh)


def test_a_charger_that_cannot_get_its_least_run_starts_only_if_it_cannot_wait():
    pressed, relaxed = Car(12, leaves=2, min_kw=6), Car(10, leaves=8, asks_kw=2, min_kw=6)
    *pressed_kwh, relaxed_kwh = drawn_kwh(
        [pressed, pressed, relaxed], limit_kw=[8, 30], min_run_minutes=60
    )
    assert min(pressed_kwh) >= 2
    assert relaxed_kwh == 0


@pytest.mark.parametrize(("has_calls", "offer_kw"), [(False, 4), (True, 1)])
def test_no_more_reserve_is_offered_than_a_called_car_has_room_for(has_calls, offer_kw):
    car = Car(5, leaves=8, asks_kw=4)
    allocation, _ = step([car], product=Product.HEADROOM, has_calls=has_calls)
    offer = allocation.reserve
    assert (*offer.up_kw, *offer.down_kw) == pytest.approx((offer_kw, offer_kw))


def test_a_charger_holds_its_least_power_or_more_or_is_off():
    cars = [Car(10, leaves=8, asks_kw=kw, min_kw=6) for kw in (0, 2, 7)]
    assert held_kw(cars) == pytest.approx([0, 6, 7])


def test_the_limit_holds_at_this_instant_and_what_must_run_comes_first():
    # The van has less time to spare, but it need not finish.
    van, car = Car(39, leaves=4, asks_kw=5, shortfall_price=50), Car(3, leaves=0.5)
    assert drawn_kwh([van, car], limit_kw=[8]) == pytest.approx([5, 3])
    assert held_kw([van, car], limit_kw=[8]) == pytest.approx([2, 6])


@pytest.mark.parametrize(("needs_kwh", "expected_kw"), [((13, 12), [6, 0]), ((12, 13), [0, 6])])
def test_of_two_least_powers_that_do_not_fit_the_more_urgent_runs_first(needs_kwh, expected_kw):
    cars = [Car(kwh, leaves=2, min_kw=6) for kwh in needs_kwh]
    assert drawn_kwh(cars, limit_kw=[8, 30]) == pytest.approx([kwh - 10 for kwh in needs_kwh])
    assert held_kw(cars, limit_kw=[8, 30]) == pytest.approx(expected_kw)
