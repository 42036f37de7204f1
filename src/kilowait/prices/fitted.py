"""A price model fitted to history: a profile by time of day, with Markov errors around it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import BaseModel

from kilowait._support.arrays import Floats
from kilowait._support.documents import read_document
from kilowait._support.errors import InputError
from kilowait._support.files import PathLike, write_atomically
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel, Quote

MIN_HISTORY_DAYS = 7
_EDGES = np.concatenate([[0.005, 0.015], np.linspace(0.04, 0.96, 24), [0.98, 0.99, 0.997]])


class _Stored(BaseModel):
    format: Literal["kilowait-model"]
    version: Literal[1]
    profile: list[float]
    unit: float
    errors: list[float]
    transitions: list[list[list[float]]]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """What history says about coming prices."""

    profile: Floats
    unit: float
    errors: Floats
    transitions: Floats

    @classmethod
    def fit(cls, market: Market, stop: int) -> "FittedModel":
        """Fit to the year before slot `stop`."""
        past = np.arange(max(stop - 365 * market.slots_a_day, 0), stop)
        past = past[np.isfinite(market.energy[past])]
        if len(past) < MIN_HISTORY_DAYS * market.slots_a_day:
            raise InputError(f"A price model needs {MIN_HISTORY_DAYS} days of earlier prices.")
        price, hour = market.energy[past], market.hour[past]
        recent = slice(-30 * market.slots_a_day, None)
        profile = np.array([np.median(price[recent][hour[recent] == h]) for h in range(24)])
        unit = float(np.median(np.abs(price))) / 2 or 1.0
        error = (price - profile[hour]) / (np.abs(profile[hour]) + unit)
        state = np.unique(np.searchsorted(np.quantile(error, _EDGES), error), return_inverse=True)[
            1
        ]
        counts = np.zeros((24, state.max() + 1, state.max() + 1))
        np.add.at(counts, (hour[:-1], state[:-1], state[1:]), 1)
        pooled = counts.sum(axis=0) + np.eye(counts.shape[1])
        counts += 30 * pooled / pooled.sum(axis=1, keepdims=True)
        errors = np.bincount(state, error) / np.bincount(state)
        return cls(profile, unit, errors, counts / counts.sum(axis=2, keepdims=True))

    def save(self, path: PathLike) -> None:
        """Write the model as JSON."""
        fields = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        write_atomically(
            path, _Stored(format="kilowait-model", version=1, **fields).model_dump_json()
        )

    @classmethod
    def load(cls, path: PathLike) -> "FittedModel":
        """Read what `save` wrote."""
        stored = read_document(path, _Stored)
        return cls(
            np.array(stored.profile),
            stored.unit,
            np.array(stored.errors),
            np.array(stored.transitions),
        )

    def outlook(self, market: Market, slot: int, stop: int) -> PriceModel:
        """The model of slots `slot - 1` to `stop`, from what is known as `slot` starts."""
        slots = np.arange(slot - 1, stop)
        base = self.profile[market.hour[slots], None]
        energy = base + (np.abs(base) + self.unit) * self.errors
        days_unknown = np.maximum(
            (slots - market.published_until[slot]) // market.slots_a_day + 1, 0
        )
        latest = market.prices.at(slots - days_unknown * market.slots_a_day)
        up, down = (np.broadcast_to(np.nan_to_num(r)[:, None], energy.shape) for r in latest[1:])
        return PriceModel(
            market.slot_s / 60,
            Quote(energy, up, down).at(np.s_[:, None, :]),
            noise_std=np.zeros(len(slots)),
            initial=np.full(len(self.errors), 1 / len(self.errors)),
            transitions=self.transitions,
            matrix_of=market.hour[slots],
        )
