"""What energy costs a load that can both draw and feed back behind a meter.

The price changes wherever the meter's total passes a *bend*: at 0 from the export price to the
buying price, at the export limit, and at the cap on the peak. Between two bends lies a piece.
"""

from typing import NamedTuple, Self

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.site.meter import Meter


class Room(NamedTuple):
    """What the load may do in each of some steps, and what else passes the meter then. [kWh]"""

    least_kwh: Floats  # it is 0 or negative
    most_kwh: Floats
    others_kwh: Floats
    export_limit_kwh: Floats


class TwoWaySupply(NamedTuple):
    """The pieces of some steps. The price of each is `share` times the market's, plus `fee`."""

    edges_kwh: Floats  # [step, edge]
    share: Floats  # [step, piece]
    fee: Floats  # [step, piece]

    @classmethod
    def of(
        cls, meter: Meter | None, step: Ints, room: Room, bend_kwh: Floats | None = None
    ) -> Self:
        """The supply in each `step`. It also has an edge at `bend_kwh`."""
        bends = [room.least_kwh, np.zeros(len(step)), room.most_kwh]
        bends += [] if bend_kwh is None else [bend_kwh]
        if meter is None:
            edges_kwh = _within(room, bends)
            return cls(edges_kwh, np.ones_like(edges_kwh[:, 1:]), np.zeros_like(edges_kwh[:, 1:]))
        curtailed_below_kwh = -room.others_kwh - room.export_limit_kwh
        bends.append(-room.others_kwh)
        bends += [curtailed_below_kwh] if (curtailed_below_kwh > 0).any() else []
        edges_kwh = _within(room, bends)
        middle_kwh = _middles(edges_kwh)
        is_bought = middle_kwh > -room.others_kwh[:, None]
        is_sold = ~is_bought & (middle_kwh >= curtailed_below_kwh[:, None])
        buying, selling = meter.buying, meter.selling
        buying_fee, selling_fee = (
            x.fee.take(step, mode="clip")[:, None] for x in (buying, selling)
        )
        return cls(
            edges_kwh,
            share=is_bought * buying.share + is_sold * selling.share,
            fee=is_bought * buying_fee + is_sold * selling_fee,
        )

    def dearer_above(self, bend_kwh: Floats, extra: Floats) -> Self:
        """The same with `extra[step]` on the pieces above one of its edges."""
        is_above = _middles(self.edges_kwh) > bend_kwh[:, None]
        return self._replace(fee=self.fee + is_above * extra[:, None])

    def with_spread(self, drawing: Floats, feeding: Floats) -> Self:
        """The same if drawing costs `drawing[step]` more, and feeding back earns `feeding` less."""
        is_drawn = _middles(self.edges_kwh) > 0
        return self._replace(fee=self.fee + np.where(is_drawn, drawing[:, None], -feeding[:, None]))

    def prices(self, market_price: Floats) -> Floats:
        """`[step, outcome, piece, state]`, from `market_price[step, outcome, state]`."""
        by_piece = np.s_[:, None, :, None]
        return np.asarray(self.share[by_piece] * market_price[:, :, None] + self.fee[by_piece])

    def prices_seen(self, market_price: Floats) -> Floats:
        """`[step, piece]`, from `market_price[step]`."""
        return np.asarray(self.share * market_price[:, None] + self.fee)

    def best_feeding_price(self, market_price: Floats) -> float:
        """The most that feeding back earns in any of the steps, or 0 if there is no room to."""
        can_feed = (_middles(self.edges_kwh) < 0) & (np.diff(self.edges_kwh) > 0)
        return float(self.prices_seen(market_price).max(where=can_feed, initial=0))


def _within(room: Room, bends: list[Floats]) -> Floats:
    edges_kwh = np.clip(np.array(bends), room.least_kwh, room.most_kwh)
    return np.ascontiguousarray(np.sort(edges_kwh, axis=0).T)


def _middles(edges_kwh: Floats) -> Floats:
    return np.asarray((edges_kwh[:, 1:] + edges_kwh[:, :-1]) / 2)
