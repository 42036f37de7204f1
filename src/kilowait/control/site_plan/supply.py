"""What energy costs the cars of a site in some slots, and how much of it there is."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.site.meter import Meter


class Surplus(NamedTuple):
    """Solar energy that the building leaves over. Cars take it before they buy any."""

    energy_kwh: Floats
    price: Floats  # what it would earn if it were exported [per MWh]


class Supply(NamedTuple):
    """Each array has an entry for each slot."""

    price: Floats  # of energy that is bought [per MWh]
    capacity_kwh: Floats  # the most that all loads together can draw, the surplus included
    surplus: Surplus | None = None

    @classmethod
    def at_meter(
        cls, meter: Meter, step: Ints, market_price: Floats, base_kw: Floats, capacity_kwh: Floats
    ) -> "Supply":
        """The supply under a tariff, in each `step`."""
        price = meter.buying.at(market_price, step)
        surplus_kwh = np.minimum(np.maximum(-base_kw, 0) * meter.steps.slot_hours, capacity_kwh)
        if not np.count_nonzero(surplus_kwh):
            return cls(price, capacity_kwh)
        export_price = meter.selling.at(market_price, step)
        # The surplus goes first even if it is dearer. A plan then takes all energy to be as dear.
        price = np.where(surplus_kwh > 0, np.maximum(price, export_price), price)
        return cls(price, capacity_kwh, Surplus(surplus_kwh, export_price))

    def cheaper_by(self, pay: Floats) -> "Supply":
        """The supply if each unit that is drawn earns `pay[slot]`."""
        surplus = self.surplus and self.surplus._replace(price=self.surplus.price - pay)
        return Supply(self.price - pay, self.capacity_kwh, surplus)

    def pooled(self, group: Ints) -> "Supply":
        """The supply of longer slots. `group[slot]` is the one that each is a part of."""
        sizes = np.bincount(group)
        price = np.bincount(group, self.price) / sizes
        capacity_kwh = np.bincount(group, self.capacity_kwh).astype(np.float64)
        if self.surplus is None:
            return Supply(price, capacity_kwh)
        surplus = Surplus(
            np.bincount(group, self.surplus.energy_kwh).astype(np.float64),
            price=np.minimum(np.bincount(group, self.surplus.price) / sizes, price),
        )
        return Supply(price, capacity_kwh, surplus)
