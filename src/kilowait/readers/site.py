"""A site's limit, its building's load, its chargers, and a regulation signal."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import DAY_S
from kilowait._support.errors import InputError, number
from kilowait.prices.market import Market
from kilowait.prices.products import Product
from kilowait.prices.timeline import Timeline
from kilowait.readers.base_load import GivenBaseLoad, read_base_load
from kilowait.readers.power import Power, one_table, read_limit_kw, read_load_kw, value_column
from kilowait.readers.tables import times
from kilowait.readers.tables.containers import Source
from kilowait.readers.tables.numbers import read_numbers
from kilowait.readers.tables.table import TextOptions
from kilowait.site.circuits import Circuits, Switchboard
from kilowait.site.commitment import CommitmentTerms
from kilowait.site.connection import Site, export_limit_kw, steps_of
from kilowait.site.meter import Meter
from kilowait.site.signal import Signal
from kilowait.site.tariff import Tariff
from kilowait.site.two_way import Losses


class SiteOptions(TypedDict, total=False):
    """The keywords that describe a real site.

    site_limit, building_load
        The connection's limit, and the other load behind it. Each is a number of kW, a day such as
        `"00:00=80,17:00=40"`, or a table of times and kW.
    solar
        The power of a solar roof, in the same forms. It needs a tariff.
    regulation_signal
        A table of seconds or times, and values from -1 to 1. Positive means consume less.
    min_kw, min_run_minutes
        The least power of a charger that is on, and how long it stays on once started.
    """

    site_limit: Power | None
    building_load: Power | None
    solar: Power | None
    regulation_signal: Source | None
    min_kw: float
    min_run_minutes: float


class SiteReader(NamedTuple):
    """Reads `options` for a site in `market`. Their tables must cover `slots`."""

    options: SiteOptions
    market: Market
    slots: range
    product: Product
    text: TextOptions
    tariff: Tariff | None
    chosen_s: tuple[float, float]  # the bill lies between these times
    board: Switchboard | None
    circuits: Circuits | None  # of the sessions, on that board
    commitment: CommitmentTerms | None
    export_limit_kw: float | None = None  # only where something feeds back; infinite if it has none
    losses: Losses | None = None  # if its cars do

    def sites(self, sweep_limits: Iterable[float]) -> tuple[Site, dict[float, Site]]:
        """The site itself, and the same site with each of `sweep_limits`. [kW]"""
        limit = self.options.get("site_limit")
        limits_kw = sorted({number("sweep_limits", kw, above=0) for kw in sweep_limits})
        if self.tariff is None:
            self._refuse_what_needs_a_tariff(has_limit=limit is not None or bool(limits_kw))
        base = self._base_load() if self.tariff else None
        return self._site(limit, base), {kw: self._site(kw, base) for kw in limits_kw}

    def signal(self) -> Signal | None:
        """The regulation signal, if there is one."""
        source = self.options.get("regulation_signal")
        if source is None:
            return None
        if self.product is Product.NONE:
            raise InputError(
                "A regulation signal calls on reserve, and none is sold. Give --reserve-prices."
            )
        return _read_signal(source, self.market, self.text)

    def _refuse_what_needs_a_tariff(self, has_limit: bool) -> None:
        if self.options.get("solar") is not None:
            raise InputError("--solar counts in the bill, at its export price. Give --tariff too.")
        if self.options.get("building_load") is not None and not has_limit:
            raise InputError(
                "--building-load is taken off a limit, or counts in the bill. "
                "Give --site-limit or --tariff too."
            )

    def _span(self, steps: Timeline) -> range:
        steps_per_slot = self.market.slot_s // steps.slot_s
        return range(self.slots.start * steps_per_slot, self.slots.stop * steps_per_slot)

    def _base_load(self) -> GivenBaseLoad:
        steps = steps_of(self.market, metered=True)
        building, solar = self.options.get("building_load"), self.options.get("solar")
        return read_base_load(building, solar, steps, self._span(steps), self.text)

    def _site(self, limit: Power | None, base: GivenBaseLoad | None) -> Site:
        min_kw = number("min_kw", self.options.get("min_kw", 0), at_least=0)
        minutes = number("min_run_minutes", self.options.get("min_run_minutes", 0), at_least=0)
        if minutes and not min_kw:
            raise InputError(
                "A minimum run needs a least power. Give --min-kw: 6 A is 1.38 kW a phase."
            )
        steps = steps_of(self.market, metered=bool(limit is not None or base or self.board))
        span, limit_kw = self._span(steps), None
        if limit is not None:
            limit_kw = read_limit_kw("site_limit", limit, steps, span, self.text)
        capacity_kw = None if limit_kw is None else self._capacity_kw(limit_kw, steps, base)
        if self.board:
            balanced_kw = np.full(steps.slots, self.board.limit_kw)
            capacity_kw = (
                balanced_kw if capacity_kw is None else np.minimum(capacity_kw, balanced_kw)
            )
        outwards_kw = math.inf
        if self.export_limit_kw is not None:
            outwards_kw = export_limit_kw(self.export_limit_kw, limit_kw)
        meter = base and self._meter(steps, base.mean_kw, limit_kw)
        return Site(
            steps,
            self.product,
            capacity_kw,
            min_kw=min_kw,
            min_run_minutes=minutes,
            has_calls=self.options.get("regulation_signal") is not None,
            meter=meter and replace(meter, export_limit_kw=outwards_kw),
            circuits=self.circuits,
            commitment=self.commitment,
            losses=self.losses,
            export_limit_kw=outwards_kw,
        )

    def _capacity_kw(self, limit_kw: Floats, steps: Timeline, base: GivenBaseLoad | None) -> Floats:
        building = self.options.get("building_load")
        if base:
            limit_kw = limit_kw - np.nan_to_num(base.highest_kw)
        elif building is not None:
            span = self._span(steps)
            limit_kw = limit_kw - read_load_kw("building_load", building, steps, span, self.text)
        return np.maximum(limit_kw, 0)

    def _meter(self, steps: Timeline, base_kw: Floats, limit_kw: Floats | None) -> Meter:
        assert self.tariff is not None
        price = self.market.energy.repeat(self.market.slot_s // steps.slot_s)
        lacks_price = np.isnan(price) & (base_kw != 0) & self.tariff.follows_market
        billed = _whole_months(
            steps, self._span(steps), self.chosen_s, np.isfinite(base_kw) & ~lacks_price
        )
        if lacks_price[billed.start : billed.stop].any():
            first = billed.start + int(lacks_price[billed.start :].argmax())
            raise InputError(
                f"There is no price for {steps.spell(first)}, so the building cannot be billed. "
                "Fill in the prices, or leave that time out with --start or --end."
            )
        return Meter(steps, self.tariff, base_kw, billed, shared_limit_kw=limit_kw)


def _whole_months(
    steps: Timeline, span: range, chosen_s: tuple[float, float], is_known: Bools
) -> range:
    """`span`, widened to whole months as far as the chosen days and the data reach."""
    start_s = steps.time_s(np.arange(steps.slots))
    first_s, last_s = chosen_s
    is_usable = is_known & (start_s >= first_s) & (start_s < last_s)
    is_usable &= (steps.month >= steps.month[span[0]]) & (steps.month <= steps.month[span[-1]])
    gaps = np.flatnonzero(~is_usable)
    start = gaps[gaps < span.start].max(initial=-1) + 1
    return range(int(start), int(gaps[gaps >= span.stop].min(initial=steps.slots)))


def _read_signal(source: Source, market: Market, text: TextOptions) -> Signal:
    table = one_table(source)
    dated, numeric = table.holding("date"), table.holding("number")
    time_column = next(iter(dated), None) or table.find(["sec.*|.*time.*|[st]|column1"], numeric)
    others = [name for name in numeric if name != time_column]
    column = value_column(table, others, ".*(reg|signal).*")
    values = read_numbers(table, column, text)
    table.refuse(~(np.abs(values) <= 1.001), column, "Give a signal from -1 to 1.")
    if time_column is None or len(values) < 2:
        raise InputError(f"{table.name} needs two or more rows, each with its seconds or its time.")
    if dated:
        stamps = times.read_stamps(table, [table.cells[time_column]], text, consecutive=True)[0]
        times_s = times.instants(
            stamps, times.needed_zone(table, stamps, market.timezone)
        ).earlier_s
    else:  # seconds count from a midnight
        first_midnight_s = market.start_s - market.wall_clock_s[0] % DAY_S
        times_s = first_midnight_s + read_numbers(table, time_column, text)
    step_s = float(np.median(np.diff(times_s)))
    waits_s = np.diff(times_s, prepend=times_s[0] - step_s)
    is_even = np.abs(waits_s - step_s) < step_s / 2
    table.refuse(~is_even, time_column, "Give the signal at even steps, in order.")
    return Signal(int(times_s[0]), step_s, np.clip(values, -1, 1))
