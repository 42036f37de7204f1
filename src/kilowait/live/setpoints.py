"""What one car is told to do, and why."""

import math
from enum import StrEnum
from typing import NamedTuple


class Reason(StrEnum):
    """Why a car is charging or waiting."""

    CHEAP = "cheap"
    WAITING = "waiting"
    DEADLINE = "deadline"
    SITE_FULL = "site-full"
    CHARGE_NOW = "charge-now"
    OVERDUE = "overdue"
    PRICES_STALE = "prices-stale"
    NO_MODEL = "no-model"
    FULL = "full"
    NOT_ARRIVED = "not-arrived"
    UNSTEERED = "unsteered"
    MEASURING = "measuring"
    NOT_DRAWING = "not-drawing"
    MINIMUM = "minimum"
    TOPPING_UP = "topping-up"
    UNAUTHORISED = "unauthorised"
    FEEDING_BACK = "feeding-back"
    BATTERY = "battery"


class Setpoint(NamedTuple):
    """What one car is to do now."""

    power_kw: float  # it is negative while the car feeds back
    reason: Reason
    energy_kwh: float = 0.0  # until the slot ends
    reserve_up_kw: float = 0.0
    reserve_down_kw: float = 0.0
    price_limit: float = math.nan
    deliverable_down_kw: float = 0.0  # what a call may add to its power

    @property
    def highest_kw(self) -> float:
        """Its power under a full call to draw more."""
        return max(self.power_kw, 0) + self.deliverable_down_kw

    @property
    def offers_reserve(self) -> bool:
        """Whether a signal may move it."""
        return self.reserve_up_kw + self.reserve_down_kw > 0
