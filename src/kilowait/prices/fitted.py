"""A price model fitted to history: fitting one, checking it, and keeping it in a file."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
import polars as pl
from pydantic import BaseModel, Field, PositiveInt

from kilowait._support.arrays import Floats, Ints
from kilowait._support.documents import read_document
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike, write_atomically
from kilowait._support.notebook import html_table
from kilowait.prices.forecast.chains import Chain
from kilowait.prices.forecast.markov import Markov
from kilowait.prices.forecast.normal import Normal
from kilowait.prices.forecast.outlook import Issuer
from kilowait.prices.forecast.quantiles import ForecastFunction, own_quantiles, with_quantiles
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel

MIN_HISTORY_DAYS = 7
MODELS: dict[str, type[Markov | Normal]] = {"markov": Markov, "normal": Normal}
_HISTORY_DAYS = 365
_CHECKED_LEAD_HOURS = (1, 4, 12, 24)
_CHECKED_RANGES = (0.5, 0.8, 0.95)


class _Check(BaseModel):
    lead_hours: int
    range: float
    held: float
    cases: int


class _Stored(BaseModel):
    format: Literal["kilowait-model"]
    version: Literal[1]
    slot_s: PositiveInt
    timezone: str
    model: Annotated[Markov | Normal, Field(discriminator="name")]
    calibration: list[_Check] = []
    fitted_until_s: int | None = None  # the end of the history; older files do not have it


class FittedModel:
    """What history says about coming prices. `kilowait.fit` makes one.

    Only `calibration`, `save` and `load` are public.
    """

    def __init__(self, stored: _Stored) -> None:
        self._stored = stored

    def __repr__(self) -> str:
        return f"FittedModel({self.name}, {self._stored.slot_s // 60} min)"

    def _repr_html_(self) -> str:
        return html_table(repr(self), self.calibration)

    @property
    def calibration(self) -> pl.DataFrame:
        """How often the model's central `range` `held` the price `lead_hours` later.

        It was measured in `cases` from the last fifth of the history, with a model fitted to the
        rest. It is empty if the history was too short for that.
        """
        schema = {"lead_hours": int, "range": float, "held": float, "cases": int}
        return pl.DataFrame([dict(check) for check in self._stored.calibration], schema)

    def save(self, path: PathLike) -> None:
        """Write the model as JSON."""
        write_atomically(path, self._stored.model_dump_json(by_alias=True) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote."""
        return cls(read_document(path, _Stored))

    @property
    def name(self) -> str:
        """The kind of model: `markov` or `normal`."""
        return self._stored.model.name

    @property
    def fitted_until_s(self) -> int | None:
        """When the history that it was fitted to ends, if its file says so."""
        return self._stored.fitted_until_s

    def check_suits(self, market: Market) -> None:
        """Refuse a market with other slots or another clock than the model was fitted to."""
        stored = self._stored
        if (stored.slot_s, stored.timezone) != (market.slot_s, market.timezone):
            remedy = "Give that --timezone, or fit" if stored.slot_s == market.slot_s else "Fit"
            raise InputError(
                f"The model was fitted to {stored.slot_s // 60}-minute prices in {stored.timezone},"
                f" but these are {market.slot_s // 60}-minute prices in {market.timezone}. "
                f"{remedy} it again to these prices."
            )

    def issuer(self, market: Market, issued: range) -> Issuer:
        """Make ready to issue outlooks in the slots `issued` of `market`."""
        self.check_suits(market)
        return self._stored.model.issuer(market, issued)


def named_or_saved(model: PathLike, folder: Path = Path()) -> str | FittedModel:
    """The name of a model to fit, or else the model that is saved in the file of this name."""
    if isinstance(model, str) and model in MODELS:
        return model
    if not (isinstance(model, str | os.PathLike) and (folder / model).exists()):
        raise InputError(
            f"model is {model!r}. Use one of: {', '.join(MODELS)}, or a file that fit has saved."
        )
    return FittedModel.load(folder / model)


def lacks_trading_chain(model: str | FittedModel) -> bool:
    """Whether it is from a file that holds only the chain for cars."""
    parameters = None if isinstance(model, str) else model._stored.model
    return isinstance(parameters, Markov) and parameters.moves is None


def fit_model(market: Market, stop: int, name: str) -> FittedModel:
    """Fit the model of this name to the year before slot `stop`."""
    history = market.between(max(stop - _HISTORY_DAYS * market.slots_a_day, 0), stop)
    days = np.isfinite(history.energy).sum() / market.slots_a_day
    if days < MIN_HISTORY_DAYS:
        raise InputError(
            f"There are {days:.1f} days of prices in the year before {market.spell(stop)}, and a "
            f"price model needs {MIN_HISTORY_DAYS}. Give more history."
        )
    stored = _Stored(
        format="kilowait-model",
        version=1,
        slot_s=market.slot_s,
        timezone=market.timezone,
        model=MODELS[name].fit(history),
        fitted_until_s=int(market.time_s(stop)),
    )
    return FittedModel(stored)


def one_outlook(
    issuer: Issuer, market: Market, slots: range, function: ForecastFunction | None, chain: Chain
) -> PriceModel:
    """The outlook of `slots` and the slot before them, with the user's own forecast."""
    issued = slots.start
    (outlook,) = issuer.outlooks(np.array([issued]), len(slots) + 1, chain)
    if own := own_quantiles(market, issued, function):
        outlook = with_quantiles(outlook, *own)
    hourly = issuer.hourly(chain)
    return hourly.applied_to(outlook, market, issued) if hourly else outlook


def fit_and_check(market: Market, name: str, function: ForecastFunction | None) -> FittedModel:
    """Fit to the last year of `market`, and measure the calibration on prices held back."""
    day = market.slots_a_day
    priced = np.flatnonzero(np.isfinite(market.energy))
    stop = int(priced[-1]) + 1
    fitted = fit_model(market, stop, name)

    last_year = priced[priced >= stop - _HISTORY_DAYS * day]
    held_back = last_year[max(len(last_year) * 4 // 5, MIN_HISTORY_DAYS * day) :]
    issued = held_back[:: 5 * day // 24]  # five hours apart, so every time of day has its turn
    issued = issued[issued < stop - day]
    if len(issued):
        issuer = fit_model(market, issued[0], name).issuer(market, range(issued[0], stop))
        levels = np.array([_levels_reached(issuer, market, slot, function) for slot in issued])
        fitted._stored.calibration = _calibration(levels)
    return fitted


def _levels_reached(
    issuer: Issuer, market: Market, slot: int, function: ForecastFunction | None
) -> list[float]:
    """For each lead, the model's probability of a lower price than the one that came."""
    leads: Ints = np.array(_CHECKED_LEAD_HOURS) * market.slots_a_day // 24
    outlook = one_outlook(issuer, market, range(slot, slot + leads[-1] + 1), function, Chain.RANGES)
    model = outlook.given(1, market.energy[slot])
    return [model.probability_below(lead, market.energy[slot + lead]) for lead in leads]


def _calibration(levels: Floats) -> list[_Check]:
    """The checks of `levels[case, lead]`."""
    checks = []
    for hours, of_lead in zip(_CHECKED_LEAD_HOURS, levels.T, strict=True):
        # The narrowest central range that holds each price.
        needed = np.abs(2 * of_lead[np.isfinite(of_lead)] - 1)
        if len(needed):
            checks += [
                _Check(
                    lead_hours=hours, range=share, held=(needed <= share).mean(), cases=len(needed)
                )
                for share in _CHECKED_RANGES
            ]
    return checks
