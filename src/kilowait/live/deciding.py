"""The service's way into `step`: from the cars and prices of this moment to their setpoints.

In the middle of a step, each car counts as arriving now. This adds no error.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kilowait._support.arrays import Bools, Floats
from kilowait._support.clock import DAY_S
from kilowait.control.allocator.reserve import ReserveOffer
from kilowait.control.allocator.setpoints import setpoints
from kilowait.control.arrivals import ArrivalForecast
from kilowait.control.commitments import Awards
from kilowait.control.departures.readiness import RiskSettings
from kilowait.control.observation import Observation, SiteContext
from kilowait.control.readings import MeterReadings
from kilowait.control.step import Step, step
from kilowait.control.strategies.catalogue import optimal
from kilowait.control.strategies.load_manager import LoadManager
from kilowait.control.strategies.price_blind import LeastLaxity
from kilowait.control.strategies.thresholds import PriceLimits, ThresholdStrategy
from kilowait.control.strategy import Strategy
from kilowait.live.config import Config
from kilowait.live.habits import Arrival, Habits
from kilowait.live.limits import SiteLimit
from kilowait.live.plans import ExpectedPrices, Plans
from kilowait.live.prices import Fit, MarketSnapshot
from kilowait.live.setpoints import Reason, Setpoint
from kilowait.policy._kernels import TIE
from kilowait.policy.bids import Bid
from kilowait.prices.forecasters import Basis, Forecaster
from kilowait.prices.products import UpDown
from kilowait.prices.timeline import Timeline
from kilowait.site.connection import Chargers, Site
from kilowait.site.drivers import Drivers
from kilowait.site.loads import DUST_KWH, Loads
from kilowait.site.two_way import Discharge


class StayInputs(NamedTuple):
    """What a site with learned departures needs to know of its cars."""

    arrivals: list[Arrival]
    full_s: Floats  # when each would have been full, had it charged on arrival
    is_firm: Bools


class Cars(NamedTuple):
    """The cars that can be steered and need energy in this step, in order of arrival."""

    ids: NDArray[np.object_]
    arrival_s: Floats
    departure_s: Floats
    need_kwh: Floats
    may_wait_kwh: Floats  # a need above this is the driver's minimum
    max_kw: Floats
    min_kw: Floats
    on_since_s: Floats
    charge_now: Bools  # a person has asked for it
    is_new: Bools  # it charges for a while, to show how much power it takes
    is_topping_up: Bools
    may_be_full: Bools  # no meter tells, so on a full site it gives way
    can_regulate: Bools
    use: Floats  # [car, row]
    stay_inputs: StayInputs | None
    discharge: Discharge | None = None


class Situation(NamedTuple):
    """All that one decision rests on. Nothing in it changes, so another thread may read it."""

    now_s: float
    cars: Cars
    snapshot: MarketSnapshot
    fit: Fit | None
    limit: SiteLimit  # what these cars may use
    past_sessions: Floats  # as `Store.arrivals` returns them
    readings: MeterReadings | None = None  # if the site has a tariff
    readings_revision: int = 0
    has_failed: bool = False  # whether the policy has just failed on this situation
    mean_calls: UpDown = UpDown(0, 0)
    awards: Awards | None = None

    @property
    def goes_by_known_prices(self) -> bool:
        """Whether the prices that have come take the place of a model."""
        stays = self.cars.stay_inputs
        may_stay_longer = stays is not None and not stays.is_firm.all()
        last_departure_s = math.inf if may_stay_longer else self.cars.departure_s.max()
        return self.snapshot.goes_by_known_prices(self.fit, last_departure_s)

    @property
    def lacks_model(self) -> bool:
        """Whether there is no model by which to follow prices."""
        lacks_model = self.snapshot.lacks_model(self.fit) and not self.goes_by_known_prices
        return self.has_failed or lacks_model

    @property
    def follows_prices(self) -> bool:
        """Whether cars may wait for a lower price."""
        return not (self.lacks_model or self.snapshot.is_stale)


class Outcome(NamedTuple):
    """What was decided. The arrays are in the order of `setpoints`."""

    setpoints: dict[str, Setpoint]
    reserve: ReserveOffer
    sellable_kw: UpDown  # as in `Allocation`
    on_since_s: dict[str, float]
    bid: Bid | None
    cap_kw: float  # what the cars are held to for the sake of the peak; infinite if nothing
    plans: Plans


class Decider:
    """Keeps the strategy and its forecasts between decisions. One thread uses it at a time."""

    def __init__(self, config: Config, habits: Habits | None) -> None:
        self._config = config
        self._habits = habits
        self._risk_settings: RiskSettings | None = None
        self._last: Situation | None = None
        self._strategy: ThresholdStrategy
        self._load_manager: LoadManager
        self._arrivals: ArrivalForecast
        self._forecasters: dict[Basis, Forecaster] = {}

    def decide(self, situation: Situation) -> Outcome:
        """Take one step. Without a model or fresh prices, cars charge without waiting."""
        context = self._context(situation)
        situation, drivers = self._with_drivers(situation, context.site)
        now_s, cars, steps = situation.now_s, situation.cars, situation.limit.steps
        strategy = self._strategy_for(situation, context.site)

        # A car past its deadline goes on charging, but not at the expense of others' deadlines.
        is_overdue = cars.departure_s <= now_s
        departure_s = np.where(is_overdue, now_s + DAY_S, cars.departure_s)
        loads = _loads(
            steps, np.maximum(cars.arrival_s, now_s), departure_s, cars.need_kwh, cars.max_kw
        )
        goes_first = cars.charge_now | cars.is_new | cars.is_topping_up | is_overdue
        on_since = steps.position(cars.on_since_s)
        chargers = Chargers(
            cars.min_kw, on_since, goes_first, cars.can_regulate, _discharge(cars, goes_first)
        )
        number = situation.limit.step_at(now_s)
        elapsed = float(steps.position(np.array(now_s))) - number
        loads = loads.since(number)
        circuits = situation.limit.circuits(cars.use, number)
        taken = step(
            strategy, context, number, cars.ids, loads, chargers, elapsed, drivers, circuits
        )

        observation, bid = taken.observation, None
        price_limits = PriceLimits(math.nan, np.full(len(cars.ids), np.inf))
        none = np.zeros(observation.steps_ahead)
        prices = ExpectedPrices(weighed=none, market=none + np.nan)
        if situation.follows_prices:
            price_limits = self._strategy.price_limits(observation)
            prices = self._expected_prices(observation)
            most_kw = min(situation.limit.kw_at(now_s), _cap_kw(taken))
            bid = self._bid(observation, goes_first, most_kw)
        will_not_wait = cars.charge_now | cars.is_topping_up | is_overdue
        plans = Plans(taken, prices, will_not_wait, is_measuring=cars.is_new)
        return _outcome(situation, taken, price_limits, bid, plans)

    def _expected_prices(self, observation: Observation) -> ExpectedPrices:
        by_slot = observation.forecast(self._strategy.basis).expected(observation.slots_ahead)
        by_step = by_slot.energy.repeat(observation.steps_per_slot)[observation.step_in_slot :]
        return ExpectedPrices(weighed=self._strategy.expected_prices(observation), market=by_step)

    def _with_drivers(self, situation: Situation, site: Site) -> tuple[Situation, Drivers]:
        """If departures are learned, each car without a firm one gets its deadline here."""
        cars, habits = situation.cars, self._habits
        drivers = Drivers(cars.may_wait_kwh, has_priority=~cars.may_be_full)
        if habits is None or cars.stay_inputs is None or situation.has_failed:
            return situation, drivers
        stays, is_firm = habits.forecast(cars.stay_inputs.arrivals), cars.stay_inputs.is_firm
        if self._risk_settings is None:
            number = situation.limit.step_at(situation.now_s)
            self._risk_settings = habits.risk.settings(situation.snapshot.market, site, number)
        learned_s = stays.deadline_s(cars.stay_inputs.full_s, self._risk_settings.deadline_risk)
        learned_s = np.minimum(learned_s, situation.now_s + 2 * DAY_S)  # the prices go no further
        cars = cars._replace(departure_s=np.where(is_firm, cars.departure_s, learned_s))
        drivers = Drivers(
            cars.may_wait_kwh,
            has_priority=is_firm & ~cars.may_be_full,
            stays=stays.only_of(~is_firm),
            leave_price=self._risk_settings.leave_price,
        )
        return situation._replace(cars=cars), drivers

    def _strategy_for(self, situation: Situation, site: Site) -> Strategy:
        if situation.follows_prices:
            return self._strategy
        keeps_the_peak = site.has_demand_charge and not situation.has_failed
        return self._load_manager if keeps_the_peak else LeastLaxity(guard=True)

    def _context(self, situation: Situation) -> SiteContext:
        terms, last = self._config, self._last
        self._last = situation
        snapshot, fit, steps = situation.snapshot, situation.fit, situation.limit.steps
        site = Site(
            steps,
            terms.market.reserve,
            situation.limit.limit_kw,
            min_kw=terms.site.min_kw,
            min_run_minutes=terms.site.min_run_minutes,
            has_calls=True,
            meter=situation.readings.meter if situation.readings else None,
            commitment=terms.commitment_terms,
            losses=terms.site.losses,
            export_limit_kw=situation.limit.export_limit_kw,
        )
        if last is None or not _has_the_same_past(situation, last):
            self._strategy, self._load_manager = optimal(site), LoadManager()
            self._arrivals = ArrivalForecast(_loads(steps, *situation.past_sessions), steps)
        elif last.past_sessions is not situation.past_sessions:
            self._arrivals.update(_loads(steps, *situation.past_sessions), steps)
        if last is None or not _has_the_same_prices(situation, last):
            is_known = situation.goes_by_known_prices
            self._forecasters = (
                snapshot.known_forecasters() if is_known else snapshot.forecasters(fit)
            )
            self._risk_settings = None
        return SiteContext(
            site,
            snapshot.market,
            self._forecasters,
            self._arrivals,
            situation.readings,
            situation.mean_calls,
            situation.awards,
        )

    def _bid(self, observation: Observation, goes_first: Bools, limit_kw: float) -> Bid:
        """The fleet's demand curve for the rest of the slot, within the limit."""
        loads = observation.in_slots(observation.loads)
        slot_hours = observation.site.steps.slot_hours * observation.steps_per_slot
        is_urgent = goes_first | (observation.at_once_kwh > DUST_KWH)
        at_any_price_kw = np.minimum(loads.need_kwh, loads.cap_kwh(0))[is_urgent].sum() / slot_hours
        curve = self._strategy.bid(observation, need_kwh=np.where(is_urgent, 0, loads.need_kwh))
        # A bid's powers are means over the whole slot, of which a part is over.
        share_left = (
            1 - (observation.step_in_slot + observation.elapsed) / observation.steps_per_slot
        )
        power_kw = np.minimum((curve.power_kw + at_any_price_kw) / share_left, limit_kw)
        sold_kw = observation.committed_kw or UpDown(math.inf, math.inf)
        most_up_kw = np.minimum(power_kw, sold_kw.up)
        most_down_kw = np.minimum(limit_kw - power_kw, sold_kw.down)
        return Bid(
            price=curve.price,
            power_kw=power_kw,
            reserve_up_kw=np.minimum(curve.reserve_up_kw / share_left, most_up_kw),
            reserve_down_kw=np.minimum(curve.reserve_down_kw / share_left, most_down_kw),
        )


def _has_the_same_past(situation: Situation, last: Situation) -> bool:
    """Whether all that the strategy has worked out so far still holds."""
    return (
        situation.fit is last.fit
        and situation.limit.steps.start_s == last.limit.steps.start_s
        and situation.readings_revision == last.readings_revision
        and situation.awards == last.awards
    )


def _has_the_same_prices(situation: Situation, last: Situation) -> bool:
    return (
        situation.fit is last.fit
        and situation.snapshot is last.snapshot
        and situation.goes_by_known_prices == last.goes_by_known_prices
    )


def _discharge(cars: Cars, goes_first: Bools) -> Discharge | None:
    """A car that is to charge at once does not feed back."""
    if cars.discharge is None:
        return None
    max_kw = np.where(goes_first, 0, cars.discharge.max_kw)
    return cars.discharge._replace(max_kw=max_kw) if max_kw.any() else None


def _cap_kw(taken: Step) -> float:
    """The cap of this moment, with what had to pass it."""
    if taken.request.cap_kw is None:
        return math.inf
    return taken.allocation.capacity_kwh / taken.observation.hours_left


def _loads(
    steps: Timeline, arrival_s: Floats, departure_s: Floats, need_kwh: Floats, max_kw: Floats
) -> Loads:
    return Loads(
        arrival=steps.position(arrival_s),
        departure=steps.position(departure_s),
        need_kwh=np.ascontiguousarray(need_kwh),
        slot_kwh=max_kw * steps.slot_hours,
        shortfall_price=np.full(len(max_kw), math.inf),
    )


def _outcome(
    situation: Situation, taken: Step, price_limits: PriceLimits, bid: Bid | None, plans: Plans
) -> Outcome:
    observation, allocation, cars = taken.observation, taken.allocation, situation.cars
    power_kw, reserve = setpoints(allocation, observation)
    # The API speaks of the slot, which may go on after this step.
    steps_in_slot = observation.in_slots(observation.loads).presence(0) * observation.steps_per_slot
    slot_kwh = allocation.energy_kwh * steps_in_slot / observation.loads.presence(0)
    slot_kwh = np.where((slot_kwh < 0) & (power_kw == 0), 0, slot_kwh)  # below its least power
    price, limits = price_limits
    reasons = _reasons(situation, taken, power_kw, limits)
    # The sun or a least run may keep a car charging above its limit, which then explains nothing.
    is_passed = np.array([reason is Reason.CHEAP for reason in reasons]) & (price > limits + TIE)
    by_car = map(
        Setpoint,
        power_kw.tolist(),
        reasons,
        np.minimum(slot_kwh, cars.need_kwh).tolist(),
        reserve.up_kw.tolist(),
        reserve.down_kw.tolist(),
        np.where(is_passed, np.nan, limits).tolist(),
        reserve.deliverable_down_kw.tolist(),
    )
    steps = situation.limit.steps
    on_since_s = steps.start_s + steps.slot_s * allocation.chargers.on_since
    return Outcome(
        setpoints=dict(zip(cars.ids, by_car, strict=True)),
        reserve=reserve,
        sellable_kw=allocation.sellable_kw,
        on_since_s=dict(zip(cars.ids, on_since_s.tolist(), strict=True)),
        bid=bid,
        cap_kw=_cap_kw(taken),
        plans=plans,
    )


def _reasons(
    situation: Situation, taken: Step, power_kw: Floats, price_limits: Floats
) -> list[Reason]:
    """For each car, the first of the reasons that applies."""
    cars, observation = situation.cars, taken.observation
    is_on = power_kw > 0
    asked_kwh = np.minimum(
        np.multiply(taken.request.power_kw, observation.hours), observation.most_kwh
    )
    would_rather_wait = asked_kwh < observation.most_kwh - DUST_KWH
    is_guarded = (taken.allocation.must_run_kwh > DUST_KWH) & would_rather_wait
    pays_any_price = np.isposinf(price_limits) & situation.follows_prices
    lacks_minimum = observation.at_once_kwh > DUST_KWH
    wants_power = taken.allocation.chargers.charge_now | lacks_minimum | (asked_kwh > DUST_KWH)
    applies: dict[Reason, Bools | bool] = {
        Reason.NOT_ARRIVED: cars.arrival_s > situation.now_s,
        Reason.FEEDING_BACK: power_kw < 0,
        Reason.FULL: cars.need_kwh <= DUST_KWH,
        Reason.MINIMUM: is_on & lacks_minimum,
        Reason.DEADLINE: is_on & (is_guarded | pays_any_price),
        Reason.SITE_FULL: ~is_on & wants_power,
        Reason.CHARGE_NOW: cars.charge_now,
        Reason.MEASURING: cars.is_new,
        Reason.TOPPING_UP: cars.is_topping_up,
        Reason.OVERDUE: cars.departure_s <= situation.now_s,
        Reason.PRICES_STALE: situation.snapshot.is_stale,
        Reason.NO_MODEL: situation.lacks_model,
        Reason.CHEAP: is_on,
        Reason.WAITING: True,
    }
    in_order = list(applies)
    first_that_applies = np.argmax(np.broadcast_arrays(*applies.values()), axis=0)
    return [in_order[index] for index in first_that_applies.tolist()]
