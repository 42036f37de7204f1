"""Sharing out a capacity in rounds, the most urgent load first."""

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait.control.allocator import _kernels
from kilowait.site.loads import Loads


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
    """

    def __init__(self, capacity: float, most: Floats, urgency: Floats, rate: Floats) -> None:
        self.given = np.zeros(len(most))
        self.capacity = capacity
        self.urgency = urgency
        self._most = most
        self._rate = rate

    def raise_to(self, amounts: Floats, urgency: Floats | None = None) -> None:
        """Raise each share to its amount, as far as the capacity goes.

        `amounts` is `[load]`, or `[round, load]` for several rounds. Where the capacity runs out,
        the most urgent loads are served until they are equally urgent.
        """
        rounds = amounts.reshape(-1, len(self.given))
        by = self.urgency if urgency is None else urgency
        _kernels.raise_to(rounds, self._most, by, self._rate, self.capacity, self.given)


def admitted(queue: Ints, least: Floats, spare: float) -> Ints:
    """The loads at the front of `queue` whose `least[load]` amounts fit into `spare` together."""
    return queue[least[queue].cumsum() <= spare + 1e-9]
