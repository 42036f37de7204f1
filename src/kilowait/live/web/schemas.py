"""What the API takes and gives. Times carry an offset, and prices are per MWh."""

import math
from datetime import UTC, datetime
from typing import Annotated, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from kilowait.live.controller import Setpoint
from kilowait.live.deciding import Reason
from kilowait.live.store import Session

Id = Annotated[str, Field(min_length=1, max_length=128)]
Kwh = Annotated[float, Field(ge=0, le=1e6)]
Kw = Annotated[float, Field(ge=0.01, le=1e6)]
Price = Annotated[float, Field(ge=-1e9, le=1e9)]
Time = Annotated[
    AwareDatetime, Field(gt=datetime(2000, 1, 1, tzinfo=UTC), lt=datetime(2200, 1, 1, tzinfo=UTC))
]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class PriceRow(Request):
    start: Time
    minutes: int = Field(ge=1, le=1440)
    price: Price


class NewSession(Request):
    id: Id
    arrival: Time | None = Field(None, description="By default, now.")
    departure: Time
    energy_kwh: Kwh
    max_kw: Kw


class SessionChange(Request):
    departure: Time | None = None
    energy_kwh: Kwh | None = Field(None, description="The whole need, with what has been drawn.")
    max_kw: Kw | None = None
    charge_now: bool | None = None


class Reading(Request):
    delivered_kwh: Kwh = Field(description="All that the session has drawn so far.")
    at: Time | None = Field(None, description="By default, now.")


class Call(Request):
    signal: float = Field(ge=-1, le=1, description="Positive means consume less.")


class SignIn(Request):
    token: str


class Stored(BaseModel):
    stored: int = Field(description="How many were new or changed.")


class SessionState(BaseModel):
    id: str
    arrival: datetime
    departure: datetime
    ended: datetime | None
    energy_kwh: float
    max_kw: float
    charge_now: bool
    metered_kwh: float
    delivered_kwh: float = Field(description="With what the setpoints add since that reading.")
    charger: str | None
    driver: str | None

    @classmethod
    def of(cls, session: Session) -> Self:
        times = {
            "arrival": session.arrival_s,
            "departure": session.departure_s,
            "ended": session.ended_s,
        }
        plain = {name: getattr(session, name) for name in cls.model_fields.keys() - times}
        return cls.model_validate(plain | times)


class CarSetpoint(BaseModel):
    id: str
    power_kw: float
    reason: Reason
    energy_kwh: float = Field(description="What it is to draw until this slot ends.")
    reserve_up_kw: float
    reserve_down_kw: float
    price_limit: float | None = Field(description="It charges up to this price, if there is one.")

    @classmethod
    def of(cls, id: str, setpoint: Setpoint) -> Self:
        return cls.model_validate(
            setpoint._asdict() | {"id": id, "price_limit": finite(setpoint.price_limit)}
        )


class BidStep(BaseModel):
    price: float | None = Field(description="It holds at or below this price; null is any price.")
    power_kw: float
    reserve_up_kw: float
    reserve_down_kw: float


class FleetBid(BaseModel):
    steps: list[BidStep] = Field(description="Prices fall. Empty without a model or fresh prices.")
    reserve_up_kw: float = Field(description="On offer now, and safe to call.")
    reserve_down_kw: float


class CalledPowers(BaseModel):
    power_kw: dict[str, float]


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None
