"""A price model fitted to history: choosing one, checking it, and keeping it in a file."""

from typing import Annotated, Literal, Self

import numpy as np
import polars as pl
from pydantic import BaseModel, Field, PositiveInt

from kilowait._support.documents import read_document
from kilowait._support.errors import InputError, one_of
from kilowait._support.files import PathLike, write_atomically
from kilowait.prices.forecast.markov import Markov
from kilowait.prices.forecast.normal import Normal
from kilowait.prices.market import Market
from kilowait.prices.model import Outlook

MIN_HISTORY_DAYS = 7
MODELS: dict[str, type[Markov | Normal]] = {"markov": Markov, "normal": Normal}
_HISTORY_DAYS = 365
_LEAD_HOURS, _RANGES = (1, 4, 12, 24), np.array([0.5, 0.8, 0.95])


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


class FittedModel:
    """What history says about coming prices. `kilowait.fit` makes one."""

    def __init__(self, stored: _Stored) -> None:
        self._stored = stored

    def __repr__(self) -> str:
        return f"FittedModel({self._stored.model.name}, {self._stored.slot_s // 60} min)"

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
        write_atomically(path, self._stored.model_dump_json() + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote."""
        return cls(read_document(path, _Stored))


def fit_model(market: Market, stop: int, name: str) -> FittedModel:
    """Fit the model of this name to the year before slot `stop`."""
    history = market.between(max(stop - _HISTORY_DAYS * market.slots_a_day, 0), stop)
    days = np.isfinite(history.energy).sum() / market.slots_a_day
    if days < MIN_HISTORY_DAYS:
        raise InputError(
            f"There are {days:.1f} days of prices in the year before {market.spell(stop)}, and a "
            f"price model needs {MIN_HISTORY_DAYS}. Give more history."
        )
    model = MODELS[one_of("model", name, MODELS)].fit(history)
    return FittedModel(
        _Stored(
            format="kilowait-model",
            version=1,
            slot_s=market.slot_s,
            timezone=market.timezone,
            model=model,
        )
    )


def outlooks(fitted: FittedModel, market: Market, issued: range) -> Outlook:
    """What `fitted` expects as each of the slots `issued` begins."""
    stored = fitted._stored
    if (stored.slot_s, stored.timezone) != (market.slot_s, market.timezone):
        raise InputError(
            f"The model was fitted to {stored.slot_s // 60}-minute prices in {stored.timezone}, "
            f"but these are {market.slot_s // 60}-minute prices in {market.timezone}. "
            "Give that --timezone, or fit it again."
        )
    return stored.model.over(market, issued)


def fit_and_check(market: Market, name: str) -> FittedModel:
    """Fit to the last year of `market`, and measure the calibration on prices held back."""
    priced, day = np.flatnonzero(np.isfinite(market.energy)), market.slots_a_day
    fitted = fit_model(market, stop := int(priced[-1]) + 1, name)
    priced = priced[priced >= stop - _HISTORY_DAYS * day]
    split = max(len(priced) * 4 // 5, MIN_HISTORY_DAYS * day)
    # An odd number of hours apart, so that every time of day has its turn.
    issued = priced[split :: 5 * day // 24]
    if len(issued := issued[issued < stop - day]):
        outlook = outlooks(fit_model(market, issued[0], name), market, range(issued[0], stop))
        leads = np.array(_LEAD_HOURS) * day // 24
        ranks = np.array([_ranks(market, outlook, slot, leads) for slot in issued])
        fitted._stored.calibration = [
            _Check(lead_hours=hours, range=share, held=(miss <= share).mean(), cases=len(miss))
            for hours, rank in zip(_LEAD_HOURS, ranks.T, strict=True)
            if len(miss := np.abs(2 * rank[np.isfinite(rank)] - 1))
            for share in _RANGES
        ]
    return fitted


def _ranks(market: Market, outlook: Outlook, slot: int, leads: np.ndarray) -> list[float]:
    model = outlook(slot, slot + leads[-1] + 1).given(1, market.energy[slot])
    return [model.rank(lead, market.energy[slot + lead]) for lead in leads]
