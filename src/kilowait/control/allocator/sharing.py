"""Sharing out a capacity in rounds, the most urgent load first."""

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.control.allocator import _kernels
from kilowait.site.circuits import Circuits
from kilowait.site.loads import Loads

_ROUNDING = 1e-9


def urgency_of(loads: Loads) -> Floats:
    """The opposite of each load's laxity, which is how long it could wait and still finish."""
    return loads.need_kwh / loads.slot_kwh - loads.departure + loads.arrival


class Shares:
    """What each load has been given of one capacity. The amounts are all in kWh or all in kW.

    Parameters
    ----------
    most
        The most that each load may get.
    rate
        The amount that lowers a load's urgency by one step.
    circuits
        Further limits that the shares keep.
    """

    def __init__(
        self,
        capacity: float,
        most: Floats,
        urgency: Floats,
        rate: Floats,
        circuits: Circuits | None = None,
    ) -> None:
        self.given = np.zeros(len(most))
        self.capacity = capacity
        self.urgency = urgency
        self.circuits = circuits
        self._most = most
        self._rate = rate

    def raise_to(self, amounts: Floats, urgency: Floats | None = None) -> None:
        """Raise each share to its amount, as far as the capacity goes.

        `amounts` is `[load]`, or `[round, load]` for several rounds. Where the capacity runs out,
        the most urgent loads are served until they are equally urgent.
        """
        rounds = amounts.reshape(-1, len(self.given))
        by = self.urgency if urgency is None else urgency
        _kernels.raise_to(
            rounds, self._most, by, self._rate, self.capacity, self.circuits, self.given
        )

    def admit(self, queue: Ints, least: Floats, capacity: float) -> Ints:
        """Give the loads at the front of `queue` their `least[load]` amounts, while those fit.

        They must have nothing yet. One whose circuit is full does not hold up the others.
        """
        spare = capacity - self.given.sum() + _ROUNDING
        if self.circuits:
            row_spare, has_room = self.circuits.spare(self.given), []
            for load in queue.tolist():
                taken = least[load] * self.circuits.use[load]
                if (taken <= np.maximum(row_spare, 0) + _ROUNDING).all():
                    row_spare = row_spare - taken
                    has_room.append(load)
            queue = np.array(has_room, np.int64)
        chosen: Ints = queue[least[queue].cumsum() <= spare]
        self.given[chosen] = least[chosen]
        return chosen


def fits(amounts: Floats, capacity: float, circuits: Circuits | None) -> bool:
    """Whether these amounts keep all limits."""
    if circuits and circuits.spare(amounts).min() < -_ROUNDING:
        return False
    return bool(amounts.sum() <= capacity + _ROUNDING)
