"""Reading the thresholds of the loads that may feed back, in one step."""

from typing import NamedTuple, Self

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.control.strategies.lookups import Outlook
from kilowait.control.two_way_supply import Room, TwoWaySupply
from kilowait.policy.two_way._kernels import ANY_PRICE, FORBIDDEN_ABOVE, Cases, Pieces, each_met_kwh
from kilowait.policy.two_way.table import TwoWayTable, grid_of_a_stay, step_kwh_for, transitions_of
from kilowait.prices.forecasters import Forecast
from kilowait.site.loads import DUST_KWH

_CELLS = 24
_NOISE_OUTCOMES = 12


class _Key(NamedTuple):
    """All that the table of a load depends on, besides the prices."""

    id: str
    departure: float
    slot_kwh: float
    discharge_kw: float
    depth_kwh: float


class TwoWayLookup(NamedTuple):
    """Each of these loads has a table of its own, since they differ in depth."""

    outlook: Outlook
    forecast: Forecast  # of the market, without fees
    numbers: Ints  # of the loads that may feed back
    slots: range  # for which the tables hold
    tables: dict[_Key, TwoWayTable]  # in the order of `numbers`

    @classmethod
    def of(cls, outlook: Outlook, forecast: Forecast, last: "TwoWayLookup | None") -> Self:
        """The tables of the `last` lookup serve as far as they can."""
        observation, loads = outlook.observation, outlook.loads
        assert observation.discharge is not None
        max_kw, depth_kwh = observation.discharge
        numbers, slots, known = np.flatnonzero(max_kw), outlook.slots_until_replan, {}
        if last and outlook.may_reuse(last.outlook, last.slots):
            slots, known = last.slots, last.tables
        columns = (
            observation.id_array,
            loads.departure.round(9),
            loads.slot_kwh,
            max_kw,
            depth_kwh,
        )
        keys = list(map(_Key, *(column[numbers].tolist() for column in columns)))
        lookup = cls(outlook, forecast, numbers, slots, {})
        for number, key in zip(numbers.tolist(), keys, strict=True):
            lookup.tables[key] = known.get(key) or lookup._computed(number, key)
        return lookup

    def power_kw(self, surcharges: Floats) -> Floats:
        """`[surcharge, load]`: what each wants if energy is so much dearer to draw now."""
        outlook, observation, count = self.outlook, self.outlook.observation, len(self.numbers)
        losses, discharge = observation.site.losses, observation.discharge
        assert losses is not None
        assert discharge is not None
        hours, loads = outlook.hours[self.numbers], outlook.loads.take(self.numbers)
        supply = self._supply(
            np.full(count, observation.step),
            feedable_kwh=discharge.max_kw[self.numbers] * hours,
            drawable_kwh=loads.cap_kwh(outlook.slot),
            base_kwh=self._base_kw()[0] * hours,
        )
        market_price = self.forecast.observed.prices.energy[0].repeat(count)
        dearer = (supply.dearer_above(np.zeros(count), np.full(count, x)) for x in surcharges)
        grids = [table.grid for table in self.tables.values()]
        row = np.tile(range(count), len(surcharges))  # each load is a case for each surcharge
        cases = Cases(
            self._thresholds(),
            row,
            step_kwh=np.array([grid.step_kwh for grid in grids])[row],
            most_kwh=np.array([grid.most_kwh[outlook.slot] for grid in grids])[row],
            edges_kwh=supply.edges_kwh[row],
            prices=np.concatenate([each.prices_seen(market_price) for each in dearer]),
        )
        energy_kwh = losses.energy_kwh(each_met_kwh(cases, losses, loads.need_kwh[row]))
        return np.asarray(energy_kwh.reshape(-1, count) / hours)

    def price_limits(self) -> Floats:
        """The highest price at which each would charge, under the present outlook."""
        need_kwh, thresholds = self.outlook.loads.need_kwh[self.numbers], self._thresholds()
        step_kwh = np.array([table.grid.step_kwh for table in self.tables.values()])
        cell = np.minimum((need_kwh - DUST_KWH) // step_kwh, thresholds.shape[1] - 1).astype(int)
        limit = thresholds[np.arange(len(cell)), cell]
        return np.select([cell < 0, limit > FORBIDDEN_ABOVE], [-np.inf, np.inf], limit)

    def _thresholds(self) -> Floats:
        """`[load, cell]`, in the present slot and state."""
        slot, state = self.outlook.slot, self.outlook.observed.states.item()
        rows = [table.in_state(slot, state) for table in self.tables.values()]
        thresholds = np.full((len(rows), max(map(len, rows)) + 1), ANY_PRICE)
        for padded, row in zip(thresholds, rows, strict=True):
            padded[: len(row)] = row
        return thresholds

    def _base_kw(self) -> Floats:
        """For each coming step, each load's share of the building's load less the solar power."""
        observation = self.outlook.observation
        if observation.site.meter is None:
            return np.zeros(observation.steps_ahead + 1)
        return observation.base_load.expected_kw / len(self.numbers)

    def _supply(
        self, step: Ints, feedable_kwh: Floats, drawable_kwh: Floats, base_kwh: Floats
    ) -> TwoWaySupply:
        room = Room(-feedable_kwh, drawable_kwh, base_kwh, export_limit_kwh=np.array(np.inf))
        return TwoWaySupply.of(self.outlook.observation.site.meter, step, room)

    def _computed(self, number: int, key: _Key) -> TwoWayTable:
        outlook, observation = self.outlook, self.outlook.observation
        losses, load = observation.site.losses, outlook.loads.take(np.array([number]))
        assert losses is not None
        slot = np.arange(int(load.deadline[0]))
        cap_kwh = load.cap_kwh(slot)
        hours = load.presence(slot) * outlook.problem.model.slot_minutes / 60
        steps_ahead = (slot - outlook.slot) * observation.steps_per_slot - observation.step_in_slot
        base_kw = self._base_kw().take(steps_ahead, mode="clip")
        export_share_kw = observation.site.export_limit_kw / len(self.numbers) + base_kw
        feedable_kwh = np.clip(export_share_kw, 0, key.discharge_kw) * hours
        # The site's plan has priced any solar surplus already, in the prices for drawing.
        step = observation.step + steps_ahead
        supply = self._supply(step, feedable_kwh, cap_kwh, np.maximum(base_kw, 0) * hours)
        market, at_meter = (
            model.without_noise(_NOISE_OUTCOMES).prices.energy[: len(slot)]
            for model in (self.forecast.model, outlook.problem.model)
        )
        # These are `[slot, outcome, piece, state]`.
        feeding_prices, drawing_prices = supply.prices(market), at_meter[:, :, None, :]
        is_drawn = supply.edges_kwh[:, None, 1:, None] > 0
        prices = np.ascontiguousarray(np.where(is_drawn, drawing_prices, feeding_prices))

        leaving = outlook.leaving()
        leaving = leaving and leaving.take(np.array([number]))
        step_kwh = step_kwh_for(key.slot_kwh, key.depth_kwh, _CELLS)
        grid = grid_of_a_stay(
            cap_kwh, key.depth_kwh, step_kwh, load.shortfall_price.item(), leaving
        )
        moves, slots = transitions_of(outlook.problem.model), range(outlook.slot, self.slots.stop)
        return TwoWayTable.of(Pieces(supply.edges_kwh, prices), moves, losses, grid, slots)
