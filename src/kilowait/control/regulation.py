"""Following a regulation signal with the reserve that the loads have offered."""

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator.reserve import ReserveOffer


def changes_kw(offer: ReserveOffer, signal: Floats) -> Floats:
    """`[value, load]`: each call, split among the loads in proportion to what each can give.

    At a `signal` of 1 they shed all that they offered, and at -1 they add all of it.
    """
    shed, added = _shares(offer, signal)
    return np.outer(added, offer.deliverable_down_kw) - np.outer(shed, offer.up_kw)


def mean_change_kw(offer: ReserveOffer, signal: Floats) -> Floats:
    """The mean of `changes_kw` over the signal."""
    shed, added = _shares(offer, signal)
    return np.asarray(added.mean() * offer.deliverable_down_kw - shed.mean() * offer.up_kw)


def called_kw(offer: ReserveOffer, signal: Floats) -> Floats:
    """By how much each value of the signal asks all loads together to raise their power."""
    return np.asarray(-signal * np.where(signal > 0, offer.up_kw.sum(), offer.down_kw.sum()))


def _shares(offer: ReserveOffer, signal: Floats) -> tuple[Floats, Floats]:
    """What each value uses of the up reserve, and of the down reserve that can be delivered."""
    asked_kw = np.maximum(-signal, 0) * offer.down_kw.sum()
    deliverable_kw = offer.deliverable_down_kw.sum()
    added = np.minimum(asked_kw / deliverable_kw, 1) if deliverable_kw else np.zeros(len(signal))
    return np.maximum(signal, 0), added
