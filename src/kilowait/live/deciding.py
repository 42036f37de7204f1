"""From the sessions and prices of this moment to a setpoint for each car.

A decision inside a slot treats every car as arriving just now, which the tables answer exactly.
"""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import HOUR_S
from kilowait.control import _kernels, planners, rules
from kilowait.control.arrivals import Arrivals
from kilowait.control.dispatch import Orders, dispatch
from kilowait.live.config import Config
from kilowait.live.prices import Fit, Picture
from kilowait.policy.bids import Bid, Steps, bid
from kilowait.prices.model import Quote
from kilowait.prices.products import PriceKnown
from kilowait.readers.site import daily_power_kw
from kilowait.site.connection import Site
from kilowait.site.loads import DUST_KWH, Loads


class Reason(StrEnum):
    """Why a car is charging or waiting."""

    CHEAP = "cheap"
    WAITING = "waiting"
    DEADLINE = "deadline"
    SITE_FULL = "site-full"
    CHARGE_NOW = "charge-now"
    OVERDUE = "overdue"
    PRICES_STALE = "prices-stale"
    NO_MODEL = "no-model"
    FULL = "full"
    NOT_ARRIVED = "not-arrived"
    UNSTEERED = "unsteered"
    MEASURING = "measuring"
    NOT_DRAWING = "not-drawing"


class Cars(NamedTuple):
    """The cars that can be steered and need energy in this slot, in order of arrival."""

    arrival_s: Floats
    departure_s: Floats
    need_kwh: Floats
    max_kw: Floats
    min_kw: Floats
    on_since_s: Floats
    charge_now: Bools
    regulates: Bools


class Outcome(NamedTuple):
    """What was decided for each of `Cars`."""

    orders_kw: Orders  # as powers from now on; `on_since` is in seconds
    energy_kwh: Floats  # until the slot ends
    price_limit: Floats
    reasons: list[Reason]
    bid: Bid | None


class Decider:
    """Holds the policy's tables between decisions. It is used by one thread at a time."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._rule: rules.Bidding | None = None
        self._made_from: tuple[Picture, Fit] | None = None

    def limit_kw(self, picture: Picture) -> Floats | None:
        """The site's limit in each slot."""
        limit = self._config.site.limit_kw
        if isinstance(limit, str):
            return daily_power_kw("limit_kw", limit, picture.market)
        return None if limit is None else np.full(len(picture.market.energy), limit)

    def decide(
        self,
        now_s: float,
        cars: Cars,
        picture: Picture,
        fit: Fit | None,
        room_kw: Floats | None,
        past: Floats,
    ) -> Outcome:
        """`past` is what `Store.arrivals` returns, and `room_kw[slot]` what these cars may use."""
        market, slot, terms = picture.market, picture.slot, self._config
        elapsed = float(market.position(np.array(now_s))) - slot
        site = Site(
            None if room_kw is None else room_kw * market.slot_hours,
            terms.site.min_kw * market.slot_hours,
            terms.site.min_run_minutes / terms.market.slot_minutes,
            called=True,
        )
        if site.room_kwh is not None:
            site.room_kwh[slot] *= 1 - elapsed
        # A car past its deadline goes on charging, but not at the expense of others' deadlines.
        overdue = cars.departure_s <= now_s
        departure_s = np.where(overdue, now_s + 24 * HOUR_S, cars.departure_s)
        loads = _loads(
            picture,
            np.array([np.maximum(cars.arrival_s, now_s), departure_s, cars.need_kwh, cars.max_kw]),
        ).since(slot)

        most_kwh, limits, curve = rules.flat_out(loads), np.full(len(overdue), np.inf), None
        claims, eager = rules.Claims(most_kwh[None], vital=0 * most_kwh), cars.charge_now | overdue
        quote = Quote(*np.nan_to_num(market.prices.at(slot)))
        if fit and not picture.stale:
            rule = self._bidding(
                picture, fit, site, Arrivals(_loads(picture, past), market.slots_a_day)
            )
            claims = rule(slot, loads)
            limits, curve = _bids(
                rule, loads, eager, elapsed, math.inf if room_kw is None else room_kw[slot]
            )
        wanted_kwh = claims.ranked[-1]
        claims = claims._replace(ranked=np.vstack([most_kwh * eager, claims.ranked]))
        on_since = market.position(cars.on_since_s) - slot
        orders = dispatch(site, terms.market.reserve, slot, loads, claims, quote, on_since, elapsed)

        hours = loads.presence(0) * market.slot_hours
        here = cars.arrival_s <= now_s
        power_kw, up_kw, down_kw, able_kw, vital_kw = (kwh / hours * here for kwh in orders[:5])
        steady_kw = _at_this_instant(
            power_kw, vital_kw, cars, loads, math.inf if room_kw is None else room_kw[slot]
        )
        offering = cars.regulates & np.isclose(steady_kw, power_kw)
        if room_kw is not None and (steady_kw + able_kw).sum() > room_kw[slot] + 1e-6:
            offering &= terms.market.reserve == "unreserved"
            able_kw = 0 * able_kw
        on_since_s = market.start_s + market.slot_s * (orders.on_since + slot)
        on = steady_kw > 0
        causes = {
            Reason.NOT_ARRIVED: ~here,
            Reason.DEADLINE: on & (vital_kw > DUST_KWH) & (wanted_kwh < most_kwh - DUST_KWH)
            | on & np.isposinf(limits) & (curve is not None),
            Reason.SITE_FULL: ~on & (eager | (wanted_kwh > DUST_KWH)),
            Reason.CHARGE_NOW: cars.charge_now,
            Reason.OVERDUE: overdue,
            Reason.PRICES_STALE: picture.stale,
            Reason.NO_MODEL: fit is None,
            Reason.CHEAP: on,
            Reason.WAITING: True,
        }
        first = np.argmax(np.broadcast_arrays(*causes.values()), axis=0)
        orders_kw = Orders(
            steady_kw,
            up_kw * offering,
            down_kw * offering,
            able_kw * offering,
            vital_kw,
            on_since_s,
        )
        return Outcome(
            orders_kw,
            orders.energy_kwh,
            limits,
            np.array(list(causes), object)[first].tolist(),
            curve,
        )

    def _bidding(self, picture: Picture, fit: Fit, site: Site, arrivals: Arrivals) -> rules.Bidding:
        old, terms = self._made_from, self._config.market
        if self._rule is None or old is None or old[0] is not picture or old[1] is not fit:
            known = PriceKnown.AFTER if terms.price_known == "after" else PriceKnown.BEFORE
            planner = planners.optimal(picture.walk(fit), terms.reserve, known)
            if (
                self._rule
                and old
                and old[0].market.start_s == picture.market.start_s
                and old[1] is fit
            ):
                self._rule.replace_planner(planner)
            else:
                self._rule = rules.Bidding(planner, site, arrivals)
            self._made_from = picture, fit
        self._rule.site, self._rule.arrivals = site, arrivals
        return self._rule


def _loads(picture: Picture, columns: Floats) -> Loads:
    arrival_s, departure_s, need_kwh, max_kw = np.ascontiguousarray(columns)
    market = picture.market
    return Loads(
        market.position(arrival_s),
        market.position(departure_s),
        need_kwh,
        max_kw * market.slot_hours,
        np.full(len(max_kw), np.inf),
    )


def _bids(
    rule: rules.Bidding, loads: Loads, eager: Bools, elapsed: float, room_kw: float
) -> tuple[Floats, Bid]:
    """The price up to which each car charges, and the fleet's curve for the rest of the slot."""
    now, solver, seen = rule.sight.first_slot, rule.solver, rule.sight.prices.at((0, 0))
    eager_kw = rules.flat_out(loads)[eager].sum() * 60 / solver.model.slot_minutes
    index = solver.index(loads := loads._replace(need_kwh=loads.need_kwh * ~eager).since(-now))
    curve = bid(solver, loads, index, now, (float(seen.up), float(seen.down)))
    power_kw = np.minimum((curve.power_kw + eager_kw) / (1 - elapsed), room_kw)
    up_kw = np.minimum(curve.reserve_up_kw / (1 - elapsed), power_kw)
    down_kw = np.minimum(curve.reserve_down_kw / (1 - elapsed), room_kw - power_kw)
    return Steps.priced(solver, loads, index, now, seen).limits, Bid(
        curve.price, power_kw, up_kw, down_kw
    )


def _at_this_instant(
    power_kw: Floats, vital_kw: Floats, cars: Cars, loads: Loads, room_kw: float
) -> Floats:
    """Powers that chargers can take and the connection can carry, not only on average."""
    wanted_kw = np.where(power_kw > 1e-6, np.clip(power_kw, cars.min_kw, cars.max_kw), 0)
    if wanted_kw.sum() <= room_kw + 1e-9:
        return wanted_kw
    urgency, given_kw = loads.need_kwh / loads.slot_kwh - loads.departure, np.zeros(len(power_kw))
    _kernels.serve(
        np.minimum([vital_kw, wanted_kw], wanted_kw), urgency, cars.max_kw, room_kw, given_kw
    )
    # Those left under their least power take turns, the most urgent first.
    under = np.flatnonzero((wanted_kw > 0) & (given_kw < cars.min_kw - 1e-9))
    given_kw[under] = 0
    under = under[np.lexsort((-urgency[under], vital_kw[under] <= 0))]
    lucky = under[cars.min_kw[under].cumsum() <= room_kw - given_kw.sum() + 1e-9]
    given_kw[lucky] = cars.min_kw[lucky]
    _kernels.serve((wanted_kw * (given_kw > 0))[None], urgency, cars.max_kw, room_kw, given_kw)
    return given_kw
