"""Following a regulation signal with the reserve that the loads have offered."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator.reserve import ReserveOffer


class Response(NamedTuple):
    """How a fleet answered, as means over the signal."""

    change_kw: Floats  # [load]
    called_kw: float
    missed_kw: float


def respond(offer: ReserveOffer, signal: Floats) -> Response:
    """Split each call among the loads, in proportion to what each can give.

    At a `signal` of 1 they shed all that they offered, and at -1 they add all of it.
    """
    shed_share = np.maximum(signal, 0).mean()
    called_down_kw = np.maximum(-signal, 0) * offer.down_kw.sum()
    deliverable_kw = offer.deliverable_down_kw.sum()
    added_kw = np.minimum(called_down_kw, deliverable_kw).mean()
    added_share = added_kw / deliverable_kw if deliverable_kw else 0
    return Response(
        change_kw=added_share * offer.deliverable_down_kw - shed_share * offer.up_kw,
        called_kw=shed_share * offer.up_kw.sum() + called_down_kw.mean(),
        missed_kw=called_down_kw.mean() - added_kw,
    )
