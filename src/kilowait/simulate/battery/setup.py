"""From the arguments of `battery` to what its runs have in common."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import InputError, keywords_of
from kilowait.prices.fitted import MIN_HISTORY_DAYS, FittedModel, lacks_trading_chain
from kilowait.prices.forecast.quantiles import ForecastFunction
from kilowait.prices.market import Market
from kilowait.prices.model import Quote
from kilowait.prices.products import PayRule, Product
from kilowait.prices.series import PriceSeries
from kilowait.readers.market import MarketFiles, MarketOptions
from kilowait.readers.site import SiteOptions, SiteReader
from kilowait.readers.tables.table import TextOptions
from kilowait.readers.two_way import read_export_limit_kw
from kilowait.simulate.coverage import days_s
from kilowait.simulate.notes import on_low_wear, on_part_months
from kilowait.simulate.prepare import notes_on_model
from kilowait.simulate.results import Backtest
from kilowait.site.connection import Site
from kilowait.site.signal import Signal

_OLD_MODEL = "The model's file has no chain for batteries, so this earns less. Fit it again."


@dataclass(frozen=True, eq=False, kw_only=True)
class BatterySetup:
    """The prices and the site. The base load of its meter holds the cars too."""

    market: Market
    model: str | FittedModel
    forecast_function: ForecastFunction | None
    site: Site
    steps: range  # in which the battery runs
    pay_rule: PayRule
    signal: Signal | None
    notes: tuple[str, ...]
    inputs: Mapping[str, PriceSeries]
    cars: Backtest | None

    @property
    def prices(self) -> Quote:
        """The prices that came true in each step."""
        steps_per_slot = self.market.slot_s // self.site.steps.slot_s
        return self.market.prices.at(np.array(self.steps) // steps_per_slot)

    @property
    def days(self) -> Ints:
        """The day of each step, counted from 1970."""
        return self.site.steps.day[self.steps.start : self.steps.stop]

    @property
    def others_kw(self) -> Floats:
        """All else that passes the meter in each step."""
        meter = self.site.meter
        return meter.base_kw[np.array(self.steps)] if meter else np.zeros(len(self.steps))


def read_market(arguments: Mapping[str, Any]) -> MarketFiles:
    """The prices and the tariff. With reserve prices, a battery sells `headroom` by default."""
    options = cast(MarketOptions, keywords_of(arguments, MarketOptions))
    files = MarketFiles.read(arguments["prices"], options, arguments["tariff"])
    default = Product.HEADROOM if files.series.reserve else Product.NONE
    files = files.selling(arguments["reserve"] or default, arguments["reserve_pay"])
    if files.product is Product.UNRESERVED:
        raise InputError("A battery cannot pass its own power. Give --reserve headroom or up-down.")
    return files


def prepare(
    arguments: Mapping[str, Any], files: MarketFiles, cars: Backtest | None
) -> BatterySetup:
    """Read and check `arguments`. `cars` is how the cars behind the same meter charged."""
    first_s, last_s = days_s(arguments["start"], arguments["end"], files.timezone)
    if cars:
        market = cars.setup.market.paying(files.product, files.pay_rule)
        first_s, last_s = _billed_s(cars)
    elif files.series.has_prices or math.isfinite(last_s - first_s):
        market = files.spanning(first_s, last_s).market()
    else:
        raise InputError("Without prices, the days are unclear. Give --start and --end.")
    slots = _slots(market, first_s, last_s, files.series.paid.source)
    reader = SiteReader(
        options=cast(SiteOptions, keywords_of(arguments, SiteOptions)),
        market=market,
        slots=slots,
        product=files.product,
        text=TextOptions(
            timezone=market.timezone,
            date_order=arguments["date_order"],
            decimal=arguments["decimal"],
        ),
        tariff=files.tariff,
        chosen_s=(float(market.time_s(slots.start)), float(market.time_s(slots.stop))),
        board=None,
        circuits=None,
        commitment=None,
        export_limit_kw=read_export_limit_kw(arguments["export_limit"]),
    )
    site, model = reader.sites(sweep_limits=())[0], files.model(arguments["model"])
    steps_per_slot = market.slot_s // site.steps.slot_s
    notes = [
        _on_gaps(market, slots),
        on_low_wear(arguments["wear"]),
        on_part_months(site.meter) if site.meter else None,
        _OLD_MODEL if lacks_trading_chain(model) else None,
    ]
    return BatterySetup(
        market=market,
        model=model,
        forecast_function=files.forecast_function,
        site=_beside(cars, site) if cars else site,
        steps=range(slots.start * steps_per_slot, slots.stop * steps_per_slot),
        pay_rule=files.pay_rule,
        signal=reader.signal(),
        notes=(*files.notes, *notes_on_model(model, market, slots), *filter(None, notes)),
        inputs=files.series.by_title,
        cars=cars,
    )


def _slots(market: Market, first_s: float, last_s: float, source: str) -> range:
    """By default from the first midnight with enough history, until the prices end."""
    priced = np.flatnonzero(np.isfinite(market.energy))
    if len(priced) <= _slots_of_history(market) + market.slots_a_day:
        raise InputError(
            f"{source} has {len(priced) / market.slots_a_day:.1f} days of prices, and the price "
            f"model needs {MIN_HISTORY_DAYS} before the first day. Give more history."
        )
    earliest = _earliest_slot(market)
    start, stop = market.position(np.array([first_s, last_s]))
    if -math.inf < start < earliest:
        raise InputError(
            f"--start leaves too few prices in {source} before it, and the price model needs "
            f"{MIN_HISTORY_DAYS} days. Begin at {market.spell(earliest)} or later."
        )
    slots = range(math.ceil(max(start, earliest)), int(min(stop, priced[-1] + 1)))
    if not np.isfinite(market.energy[slots.start : max(slots.stop, 0)]).any():
        raise InputError(f"{source} has no price between --start and --end. Widen them.")
    return slots


def _slots_of_history(market: Market) -> int:
    return MIN_HISTORY_DAYS * market.slots_a_day if market.has_prices else 1


def _earliest_slot(market: Market) -> int:
    enough = np.flatnonzero(np.isfinite(market.energy))[_slots_of_history(market) - 1]
    return int(market.day.searchsorted(market.day[enough] + 1))


def _billed_s(cars: Backtest) -> tuple[float, float]:
    """When the bill of the cars begins and ends, as far as the model has its history."""
    market, meter = cars.setup.market, cars.setup.site.meter
    assert meter is not None
    first_s, last_s = meter.steps.time_s(np.array([meter.billed.start, meter.billed.stop]))
    return max(first_s, float(market.time_s(_earliest_slot(market)))), last_s


def _beside(cars: Backtest, site: Site) -> Site:
    """`site` with what the cars drew as a part of its base load."""
    run, meter = cars.runs["optimal"], site.meter
    assert meter is not None
    cars_kwh = np.bincount(run.rows.slot, run.schedule.energy_kwh, site.steps.slots)
    cars_kw = cars_kwh / site.steps.slot_hours
    capacity_kw = None if site.capacity_kw is None else np.maximum(site.capacity_kw - cars_kw, 0)
    meter = replace(meter, base_kw=meter.base_kw + cars_kw)
    return replace(site, meter=meter, capacity_kw=capacity_kw)


def _on_gaps(market: Market, slots: range) -> str | None:
    hours = np.isnan(market.energy[slots.start : slots.stop]).sum() * market.slot_hours
    return f"The battery rests in {hours:,.0f} hours that have no price." if hours else None
