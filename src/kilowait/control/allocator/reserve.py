"""The reserve that loads can offer beside the energy that they draw."""

from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats
from kilowait.control.observation import Observation
from kilowait.prices.products import Product, UpDown


class ReserveOffer(NamedTuple):
    """How far each load offers to lower and to raise its power, while it is there."""

    up_kw: Floats
    down_kw: Floats
    deliverable_down_kw: Floats  # as much of `down_kw` as the charger and the site can carry

    def only_of(self, offering: Bools) -> "ReserveOffer":
        """The offer with nothing from the other loads."""
        return ReserveOffer._make(np.where(offering, power_kw, 0) for power_kw in self)

    def mean_kw(self, presence: Floats) -> UpDown:
        """What all offer together, if each is there for this share of the time."""
        return UpDown(float(self.up_kw @ presence), float(self.down_kw @ presence))

    def trimmed(self, offered_kw: UpDown, most_kw: UpDown) -> "ReserveOffer":
        """The offer with each load's part lowered alike, from a total of `offered_kw`."""
        up_share, down_share = np.minimum(np.divide(most_kw, np.maximum(offered_kw, 1e-12)), 1)
        down_kw = self.down_kw * down_share
        return ReserveOffer(
            self.up_kw * up_share, down_kw, np.minimum(self.deliverable_down_kw, down_kw)
        )


def reserve_offer(
    observation: Observation,
    energy_kwh: Floats,
    floor_kwh: Floats,
    can_offer: Bools,
    capacity_kwh: float,
) -> ReserveOffer:
    """All the reserve that the product allows, within the limits of chargers and site.

    A call may not take a load below its `floor_kwh`, nor overfill it. Nor may it take all of them
    beyond `capacity_kwh`.
    """
    site, hours, max_kw = observation.site, observation.hours, observation.max_kw
    power_kw, need_kw = energy_kwh / hours, observation.loads.need_kwh / hours
    up_kw, down_kw = site.product.offers(observation.reserve_prices, power_kw, max_kw, need_kw)
    up_kw = _at_most(up_kw, power_kw - floor_kwh / hours)
    if site.has_calls:
        down_kw = _at_most(down_kw, need_kw - power_kw)
    up_kw, down_kw = np.where(can_offer, up_kw, 0), np.where(can_offer, down_kw, 0)
    is_symmetric = site.product is not Product.UP_DOWN
    if is_symmetric:
        up_kw = down_kw = np.minimum(up_kw, down_kw)

    deliverable_kw = _at_most(down_kw, max_kw - power_kw)
    spare_kwh = max(capacity_kwh - energy_kwh.sum(), 0)
    deliverable_kwh = deliverable_kw @ hours
    if deliverable_kwh > spare_kwh:
        deliverable_kw *= spare_kwh / deliverable_kwh
    if circuits := observation.circuits:
        asked = (deliverable_kw * hours) @ circuits.use
        share = np.maximum(circuits.spare(energy_kwh), 0) / np.maximum(asked, 1e-12)
        deliverable_kw *= np.where(circuits.use > 0, share, 1).min(axis=1, initial=1)
    if not site.product.takes_capacity:
        return ReserveOffer(up_kw, down_kw, deliverable_kw)
    return ReserveOffer(deliverable_kw if is_symmetric else up_kw, deliverable_kw, deliverable_kw)


def _at_most(offer_kw: Floats, margin_kw: Floats) -> Floats:
    return np.minimum(offer_kw, np.maximum(margin_kw, 0))
