"""The routes of the site's meter."""

from typing import Annotated, Self

from fastapi import APIRouter, Body
from pydantic import BaseModel, Field, model_validator

from kilowait._support.errors import InputError
from kilowait.live.controller import Controller
from kilowait.live.meter import BIN_S, MeanPower
from kilowait.live.web.schemas import Request, Stored, Time, finite
from kilowait.report.inputs import demand_terms

# A sender's clock may be this far ahead of ours.
_CLOCK_ERROR_S = 60


class SiteReading(Request):
    """What the site's meter shows now, or with `start` and `minutes` its mean over an interval."""

    power_kw: float = Field(ge=-1e6, le=1e6, description="With the cars. Negative is export.")
    start: Time | None = None
    minutes: int | None = Field(None, ge=5, le=1440, multiple_of=5)

    @model_validator(mode="after")
    def _check_interval(self) -> Self:
        if (self.start is None) != (self.minutes is None):
            raise ValueError("give both start and minutes for a mean, or neither for the present")
        if self.start and self.start.timestamp() % BIN_S:
            raise ValueError("start must be a multiple of five minutes past the hour")
        return self

    def as_mean(self) -> MeanPower | None:
        """None if it is a reading of the present."""
        if self.start is None or self.minutes is None:
            return None
        start_s = int(self.start.timestamp())
        return MeanPower(start_s, start_s + 60 * self.minutes, self.power_kw)


class Peak(BaseModel):
    """One demand charge of the tariff."""

    terms: str
    peak_kw: float = Field(description="The peak that its billing period has had so far.")


class MeterState(BaseModel):
    """The peaks so far, and the power that the cars are held to."""

    demand_charges: list[Peak]
    cap_kw: float | None = Field(description="Null while no car waits, or no charge applies.")


def add_routes(api: APIRouter, controller: Controller) -> None:
    """Add the routes to `api`."""

    @api.post("/meter")
    async def add_readings(readings: Annotated[list[SiteReading] | SiteReading, Body()]) -> Stored:
        """Add readings of the site's meter. A mean replaces what was known of its interval."""
        given = readings if isinstance(readings, list) else [readings]
        means = [mean for reading in given if (mean := reading.as_mean())]
        present_kw = [reading.power_kw for reading in given if reading.start is None]
        if len(present_kw) > 1:
            raise InputError("Several readings have no start. Give each its start and minutes.")
        if any(mean.end_s > controller.now() + _CLOCK_ERROR_S for mean in means):
            raise InputError("An interval is not over yet. Check its start, and its offset.")
        return Stored(stored=controller.read_site_meter(means, next(iter(present_kw), None)))

    @api.get("/meter")
    async def get_meter() -> MeterState:
        """Get the peak so far under each demand charge, and the cap that the cars are held to."""
        await controller.refresh()
        return MeterState(demand_charges=peaks(controller), cap_kw=finite(controller.cap_kw))


def peaks(controller: Controller) -> list[Peak]:
    """One for each demand charge."""
    if controller.meter_log is None:
        return []
    tariff = controller.meter_log.tariff
    return [
        Peak(terms=demand_terms(charge, tariff.currency), peak_kw=peak_kw)
        for charge, peak_kw in zip(tariff.demand, controller.peaks_kw(), strict=True)
    ]
