"""The optimal policy for every load that faces one price model."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import InputError, number, numbers, one_of
from kilowait._support.threads import in_threads
from kilowait.policy import _kernels
from kilowait.policy.tables import Offers, Table, TableIndex, TableKey
from kilowait.prices.model import PriceModel, Quote, between_states
from kilowait.prices.products import PriceKnown, Product
from kilowait.site.loads import Loads

MAX_TABLE_ENTRIES = 250_000_000
MAX_MULTIPLICATIONS = 10**12
# Below this many multiplications, starting threads costs more than it saves.
_THREADED_WORK = 50_000_000

ReservePrice = float | tuple[float, float] | None


class Sight(NamedTuple):
    """What a policy knows as consecutive slots begin, on each of several price paths."""

    first_slot: int
    states: Floats  # [slot, path]
    prices: Quote  # each [slot, path]: the prices it acts on, expected ones if it cannot see them

    @property
    def slots(self) -> range:
        """The slots that it covers."""
        return range(self.first_slot, self.first_slot + len(self.states))


class _Job(NamedTuple):
    key: TableKey
    slots: range
    blocks: int
    later: Table | None


class Solver:
    """Computes tables when they are first needed, shares them between loads, and applies them."""

    def __init__(
        self, model: PriceModel, reserve: str, price_known: str = "before", *, once: bool = False
    ) -> None:
        if not isinstance(model, PriceModel):
            raise InputError("prices is not a price model. Build one with kilowait.models.")
        self.model = model
        self._once = once  # it will be asked once, so its tables are not worth keeping
        self.product = one_of("reserve", reserve, Product)
        self.price_known = one_of("price_known", price_known, PriceKnown)
        self.acted_on = model if self.price_known is PriceKnown.BEFORE else model.foreseen()
        self.offers = Offers.of(self.acted_on, self.product)
        self.tables: dict[TableKey, Table] = {}

    def index(self, loads: Loads) -> TableIndex:
        """The tables that `loads` read."""
        if (departure := loads.departure.max(initial=0)) > self.model.slots:
            minutes = self.model.slot_minutes
            raise InputError(
                f"A load leaves after {departure * minutes:g} minutes, but the prices cover "
                f"{self.model.slots * minutes:g}. Give prices up to its departure."
            )
        return TableIndex.of(loads, self.product.pieces)

    def prepare(self, index: TableIndex, slots: range) -> list[Table]:
        """The tables of `index`, with rows for `slots`."""
        jobs: list[_Job] = []
        for key, blocks in zip(index.keys, index.blocks, strict=True):
            table = self.tables.get(key)
            if table is None:
                jobs.append(_Job(key, slots, blocks, None))
            elif table.blocks < blocks or not table.reaches(slots.stop):
                jobs.append(_Job(key, slots, max(blocks, table.blocks), None))
            elif table.first_slot > slots.start:
                later = table if len(table.rows) else None
                jobs.append(_Job(key, range(slots.start, table.first_slot), table.blocks, later))
        spread = in_threads if self._checked_work(jobs) > _THREADED_WORK else map
        for table in spread(lambda job: Table.compute(self.offers, *job), jobs):
            self.tables[table.key] = table
        return [self.tables[key] for key in index.keys]

    def _checked_work(self, jobs: list[_Job]) -> int:
        """The multiplications that `jobs` take. Refuses them if they are too large."""
        if not jobs:
            return 0
        outcomes, states = self.offers.pieces.shape[2:]
        redone = {job.key for job in jobs if job.later is None}
        entries = sum(table.rows.size for key, table in self.tables.items() if key not in redone)
        work = 0
        for key, slots, blocks, _ in jobs:
            entries += (min(slots.stop, key.deadline) - slots.start) * blocks * states
            work += (key.deadline - slots.start) * blocks * states
        # Averaging over an outcome takes about as long as thirty multiplications in a matrix.
        work *= states + 30 * (outcomes - 1)
        if entries > MAX_TABLE_ENTRIES or work > MAX_MULTIPLICATIONS:
            raise InputError(
                f"The tables would hold {entries:.1e} thresholds and take {work:.1e} operations. "
                f"The limits are {MAX_TABLE_ENTRIES:.1e} and {MAX_MULTIPLICATIONS:.1e}. "
                "Use longer slots, a shorter window, or fewer states or samples."
            )
        return int(work)

    def follow(
        self, loads: Loads, index: TableIndex, sight: Sight, row_of: Ints, energy_kwh: Floats
    ) -> Floats:
        """Charge `loads` through the slots of `sight`, and return what each then still needs.

        What a load draws in slot `t` is added to `energy_kwh[row_of[load] + t, path]`.
        """
        left_kwh = np.empty_like(loads.need_kwh)
        lookup = (self._counts(index, sight), sight.first_slot, index.table_of, index.share)
        _kernels.follow(*lookup, *loads[:4], row_of, energy_kwh, left_kwh)
        return left_kwh

    def decide(self, loads: Loads, index: TableIndex, sight: Sight) -> Floats:
        """What each load draws in the one slot of `sight`. [kWh]"""
        counts = self._counts(index, sight).reshape(-1, self.product.pieces)
        energy_kwh = np.zeros_like(loads.need_kwh)
        _kernels.decide(
            counts, sight.first_slot, index.table_of, index.share, *loads[:4], energy_kwh
        )
        return energy_kwh

    def _counts(self, index: TableIndex, sight: Sight) -> _kernels.Counts:
        """`[table, slot, piece, path]`: how many blocks are expected to be cheaper later."""
        prices = np.ascontiguousarray(self.product.piece_prices(sight.prices).swapaxes(0, 1))
        counts = np.empty((len(index.keys), *prices.shape), np.float32)
        if self._once:
            keys, blocks = np.array(index.keys, np.float64), np.array(index.blocks)
            seen = (sight.first_slot, sight.states, prices)
            _kernels.count_in_passing(self.offers, keys, blocks, *seen, counts)
            return counts
        for table, out in zip(self.prepare(index, sight.slots), counts, strict=True):
            table.count_cheaper(sight.first_slot, sight.states, prices, out)
        return counts

    def see(
        self, slot: int, price: float | None, reserve_price: ReservePrice, state: float | None
    ) -> Sight:
        """Place the latest prices in the model, and fill in what it expects of those not given.

        The latest prices are those of `slot`, or of the slot before if they are known only after.
        """
        self.check_slot(slot)
        blind = self.price_known is PriceKnown.AFTER
        up, down = reserve_prices(reserve_price)
        energy = None if price is None else number("price", price)
        if state is not None:
            state = number("state", state, at_least=0, at_most=self.model.states - 1)
        elif blind and (slot == 0 or self.model.states == 1):
            state = 0.0
        elif energy is None:
            raise InputError("Neither price nor state is given. Give the latest energy price.")
        else:
            state = self.model.state_of(slot - self.price_known.lag, (energy, up, down))
        expected = between_states(np.stack(self.acted_on.state_prices(slot)), state)
        seen = (None,) * 3 if blind else (energy, up, down)
        prices = [mean if x is None else x for x, mean in zip(seen, expected, strict=True)]
        return Sight(slot, np.full((1, 1), state), Quote(*np.reshape(prices, (3, 1, 1))))

    def expected_reserve(self, slot: int, reserve_price: ReservePrice = None) -> Quote:
        """The reserve prices of `slot`, as given or else as expected. Its energy price is 0."""
        means = np.stack(self.acted_on.state_prices(slot)[1:]) @ self.acted_on.chances[slot]
        given = means if reserve_price is None else reserve_prices(reserve_price)
        return Quote(np.zeros(()), *map(np.array, given))

    def see_paths(self, states: Ints, prices: Quote) -> Sight:
        """What is known along whole simulated paths, `[slot, path]`."""
        if self.price_known is PriceKnown.AFTER:
            states = np.roll(states, 1, axis=0)
            states[0] = 0
            prices = self.acted_on.prices.at((np.arange(len(states))[:, None], 0, states))
        return Sight(0, states.astype(np.float64), prices)

    def check_slot(self, slot: int) -> None:
        """Refuse a slot that the model does not cover."""
        if not isinstance(slot, int | np.integer) or not 0 <= slot < self.model.slots:
            raise InputError(
                f"slot is {slot!r}. Give a whole number from 0 to {self.model.slots - 1}."
            )


def reserve_prices(reserve_price: ReservePrice) -> tuple[float | None, float | None]:
    """The up and down price in a user's argument."""
    if reserve_price is None:
        return None, None
    up, down = numbers("reserve_price", reserve_price, (), (2,)) * np.ones(2)
    return float(up), float(down)
