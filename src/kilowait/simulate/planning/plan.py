"""From the arguments of `plan` to a `Plan`."""

import math
from collections.abc import Sequence
from datetime import datetime, time
from typing import Unpack

from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError, number
from kilowait._support.files import PathLike
from kilowait.prices.fitted import FittedModel
from kilowait.prices.products import Product
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.power import Power, read_day_profile
from kilowait.readers.prices import Prices
from kilowait.readers.tables.table import TextOptions
from kilowait.readers.two_way import read_two_way
from kilowait.simulate.notes import on_low_shortfall_price
from kilowait.simulate.planning.by_grid import by_grid
from kilowait.simulate.planning.by_schedule import by_schedule
from kilowait.simulate.planning.by_thresholds import by_thresholds
from kilowait.simulate.planning.least_power import with_least_power
from kilowait.simulate.planning.metered import GivenSite, MeteredWindow, metered
from kilowait.simulate.planning.result import Course, Plan
from kilowait.simulate.planning.two_way import two_way_course
from kilowait.simulate.planning.window import Window, window_of
from kilowait.site.loads import EarlyLeaving, Load, Loads
from kilowait.site.tariff import Tariff


def plan(
    prices: Prices | None = None,
    *,
    energy_kwh: float,
    by: datetime | time | str,
    max_kw: float,
    min_kw: float = 0.0,
    now: datetime | str | None = None,
    model: FittedModel | PathLike = "markov",
    reserve: str | None = None,
    reserve_pay: str = "paper",
    shortfall_price: float = math.inf,
    efficiency: float = 1.0,
    leave_chance: Sequence[float] | float | str = 0.0,
    tariff: PathLike | None = None,
    building_load: Power | None = None,
    solar: Power | None = None,
    peak_kw: float | None = None,
    two_way: bool = False,
    discharge_kw: float | None = None,
    depth_kwh: float | None = None,
    wear: float | None = None,
    round_trip: float | None = None,
    export_limit: float | None = None,
    **market_options: Unpack[MarketOptions],
) -> Plan:
    """Plan `energy_kwh` by the time `by`, at up to `max_kw`.

    Parameters
    ----------
    prices
        The prices that are paid. A time-of-use tariff needs none. Those after a given `now` count
        only with `price_known="day-ahead"`. If known prices cover the stay, no history is needed.
    min_kw
        The least power at which the car can charge.
    by
        A date and time, or the next time that the market's clocks show a time such as "07:00".
        That time may differ by weekday, as in "Mon-Fri=07:00,Sat-Sun=10:00".
    now
        By default the present; or, if the prices end more than a day ago, their last slot.
    model
        What `fit` returned, or its file, or the name of a model to fit to `prices`.
    leave_chance
        The chance that the car leaves at the end of a slot, if it is still there. It is one number,
        a number for each slot, or a day such as `"00:00=0,06:00=0.1"`. What the car then lacks
        costs `shortfall_price`.
    peak_kw
        Under a demand charge, the peak that the site has had so far in this billing period. Power
        up to it costs nothing more. By default it is the peak of the building alone. Of several
        charges, it counts only for those without a time window.

    The other parameters are as for `backtest`.
    """
    feeding_back = read_two_way(locals())
    files = MarketFiles.read(prices, market_options, tariff)
    files = files.selling("none" if feeding_back else reserve, reserve_pay)
    given_site = GivenSite(building_load, solar, peak_kw)
    _refuse_what_has_no_effect(given_site, files)
    window, product = window_of(files, now, by, model), files.product
    arrival_minute, departure_minute = window.minutes
    load = Load(
        energy_kwh,
        max_kw,
        departure_minute=departure_minute,
        arrival_minute=arrival_minute,
        shortfall_price=shortfall_price,
        efficiency=efficiency,
        leave_chance=_by_slot(leave_chance, window),
    )
    site = None
    if files.tariff:
        text = TextOptions(
            timezone=files.timezone,
            date_order=market_options.get("date_order"),
            decimal=market_options.get("decimal"),
        )
        site = metered(window, files.tariff, given_site, text)
    min_kw = number("min_kw", min_kw, at_least=0, at_most=max_kw)
    if feeding_back:
        course = two_way_course(window, load, site, feeding_back)
    else:
        course = _course(window, load, product, site, min_kw)
    if min_kw:
        course = with_least_power(course, window, min_kw)

    notes = [*files.notes, *window.notes, *_notes_on_shortfall(window, load, course)]
    notes += _notes_on_leaving(window, load) + _notes_on_reserve(files)
    notes += filter(None, [on_low_shortfall_price(shortfall_price)])
    if files.tariff and course.demand_cost:
        notes += _notes_on_the_peak(files.tariff, peak_kw)
    return Plan(
        now=window.start,
        by=window.end,
        price=float(course.slots["expected_price"][0]),
        shortfall_kwh=load._shortfall_kwh,
        currency=window.market.currency,
        notes=tuple(notes),
        under_tariff=site is not None,
        decision=course.decision,
        expected_cost=course.expected_cost,
        cost_range=course.cost_range,
        slots=course.slots,
        thresholds=course.thresholds,
        demand_cost=course.demand_cost,
        saving=course.cost_at_once - course.expected_cost,
    )


def _refuse_what_has_no_effect(site: GivenSite, files: MarketFiles) -> None:
    if site.peak_kw is not None and not (files.tariff and files.tariff.demand):
        raise InputError("--peak-kw is for a demand charge. Give a --tariff that has one.")
    if files.tariff is None and not (site.building_load is None and site.solar is None):
        raise InputError("--building-load and --solar count in the bill. Give --tariff too.")


def _by_slot(
    leave_chance: Sequence[float] | float | str, window: Window
) -> Sequence[float] | float:
    """A text is a day, or numbers with commas between them."""
    if not isinstance(leave_chance, str):
        return leave_chance
    if "=" in leave_chance:
        day = read_day_profile("leave_chance", leave_chance, example="00:00=0,06:00=0.1")
        slots = slice(window.first_slot, window.first_slot + window.outlook.slots)
        (chances, *_) = day.over(window.market.wall_clock_s[slots] % DAY_S, window.market.slot_s)
        return [float(chance) for chance in chances]
    try:
        listed = [float(each) for each in leave_chance.split(",")]
    except ValueError:
        raise InputError(
            f"leave_chance is {leave_chance!r}. Write it like 0.01, like 0,0,0.1,0.2, or like "
            "00:00=0,06:00=0.1."
        ) from None
    return listed if len(listed) > 1 else listed[0]


def _course(
    window: Window, load: Load, product: Product, site: MeteredWindow | None, min_kw: float
) -> Course:
    if site and not site.has_one_price_a_slot(load.max_kw):
        # The program knows no least power. What is left of its reserve may not be worth it.
        products = {product, Product.NONE} if min_kw else {product}
        courses = [by_schedule(window, load, each, site, min_kw) for each in sorted(products)]
        return min(courses, key=lambda course: course.expected_cost)
    if site:
        window = site.at_the_meter(window)
    course = by_thresholds(window, load, product)
    if min_kw and product is not Product.NONE:
        return by_grid(course, window, load, product, min_kw)
    return course


def _notes_on_the_peak(tariff: Tariff, peak_kw: float | None) -> list[str]:
    if peak_kw is None:
        return ["If the site has had a higher peak in this billing period, give --peak-kw."]
    if len(tariff.demand) > 1 and not all(charge.is_all_day for charge in tariff.demand):
        return ["--peak-kw does not count for the demand charges that have a time window."]
    return []


def _notes_on_reserve(files: MarketFiles) -> list[str]:
    if files.product is Product.NONE:
        return []
    notes = [f"The cost is net of {files.product} reserve, paid by the {files.pay_rule}'s rule."]
    if files.product is Product.UNRESERVED:
        notes.append("A charger cannot deliver all of that. Give --reserve headroom or up-down.")
    return notes


def _notes_on_leaving(window: Window, load: Load) -> list[str]:
    minutes = window.market.slot_minutes
    leaving = EarlyLeaving.of([load], minutes)
    if leaving is None:
        return []
    chance = 1 - leaving.still_there(Loads.of([load], minutes))[0, -1]
    return [
        f"The chance that the car leaves before {window.end:%H:%M} is {chance:.0%}. The cost "
        "counts what it would then lack. The powers hold for as long as it is there."
    ]


def _notes_on_shortfall(window: Window, load: Load, course: Course) -> list[str]:
    start, shortfall_kwh = window.start, load._shortfall_kwh
    if course.left_out_kwh > shortfall_kwh + 0.05:
        return [f"{course.left_out_kwh:.1f} kWh are left out, as dearer than the shortfall price."]
    if not shortfall_kwh:
        return []
    minutes_needed = min(math.ceil(60 * load.energy_kwh / load.efficiency / load.max_kw), 10**7)
    enough = datetime.fromtimestamp(start.timestamp() + 60 * minutes_needed, start.tzinfo)
    return [
        f"Only {load.energy_kwh - shortfall_kwh:.1f} of {load.energy_kwh:g} kWh fit before "
        f"{window.end:%H:%M} at {load.max_kw:g} kW. "
        f"Leave at {enough:%H:%M on %Y-%m-%d} to get it all."
    ]
