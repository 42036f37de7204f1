"""A policy reduced to price limits, which is all that a small device needs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import BaseModel, FiniteFloat

from kilowait._support.arrays import Bools, Floats
from kilowait._support.documents import read_document
from kilowait._support.errors import InputError, number, numbers
from kilowait._support.files import PathLike, write_atomically
from kilowait.billing.bill import Schedule
from kilowait.policy._kernels import TIE
from kilowait.policy.decisions import Decision, decision_of
from kilowait.policy.header import c_header
from kilowait.prices.model import Quote
from kilowait.prices.products import Product

# JSON has no infinity.
ANY_PRICE = 1e30


class _Stored(BaseModel):
    format: Literal["kilowait-thresholds"]
    version: Literal[1]
    start: str | None
    slot_minutes: FiniteFloat
    reserve: Product
    price_known: Literal["before", "after"]
    max_kw: FiniteFloat
    efficiency: FiniteFloat
    hours: list[FiniteFloat]
    sells: list[tuple[bool, bool]]
    edges_kwh: list[FiniteFloat]
    limits: list[list[list[FiniteFloat]]]
    loss: FiniteFloat
    loss_error: FiniteFloat
    exact: bool


@dataclass(frozen=True, eq=False)
class Thresholds:
    """One load's price limits for every slot and need. docs/plan.md explains each field.

    Attributes
    ----------
    exact
        Whether the limits decide as the full policy does, in every state of its price model.
    loss, loss_error
        If not, what they add to the expected cost, and the standard error of that simulated figure.
    """

    start: str | None
    slot_minutes: float
    reserve: Product
    price_known: str
    max_kw: float
    efficiency: float
    hours: Floats  # [slot]: how long the load is there
    sells: Bools  # [slot, (up, down)]
    edges_kwh: Floats  # [stretch + 1]
    limits: Floats  # [slot, piece, stretch]
    exact: bool
    loss: float = 0.0
    loss_error: float = 0.0

    def limit(self, slot: int, need_kwh: float) -> float:
        """The highest energy price at which the load charges at all. It may be infinite."""
        at_meter_kwh = self._need_at_meter(slot, need_kwh)
        stretch = np.searchsorted(self.edges_kwh, at_meter_kwh * (1 - 1e-9)) - 1
        if at_meter_kwh == 0:
            return -np.inf
        limit = float(self.limits[slot, 0, stretch])
        return limit * np.inf if abs(limit) >= ANY_PRICE else limit

    def decide(self, slot: int, price: float, need_kwh: float) -> Decision:
        """What to do in `slot` at the latest energy price, with `need_kwh` yet to receive."""
        at_meter_kwh = np.array(self._need_at_meter(slot, need_kwh))
        energy_kwh = self._draw(slot, np.array(number("price", price)), at_meter_kwh)
        cap_kwh = self.max_kw * self.hours[slot]
        paid = self._paid_reserve().at(slot)
        schedule = Schedule.offering_all(self.reserve, paid, energy_kwh, cap_kwh, at_meter_kwh)
        return decision_of(schedule, float(self.hours[slot]))

    def save(self, path: PathLike) -> None:
        """Write the table as JSON."""
        fields = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(self).items()}
        stored = _Stored(format="kilowait-thresholds", version=1, **fields)
        write_atomically(path, stored.model_dump_json() + "\n")

    def save_c_header(self, path: PathLike) -> None:
        """Write the table and `kilowait_decide` as one C99 header that includes nothing."""
        write_atomically(path, c_header(vars(self)))

    @classmethod
    def load(cls, path: PathLike) -> "Thresholds":
        """Read what `save` wrote."""
        stored = read_document(path, _Stored)
        slots, stretches = len(stored.hours), len(stored.edges_kwh) - 1
        arrays = {
            "hours": np.array(stored.hours),
            "edges_kwh": np.array(stored.edges_kwh),
            "sells": numbers(f"{path}: sells", stored.sells, (slots, 2)) > 0,
            "limits": numbers(
                f"{path}: limits",
                stored.limits,
                (slots, stored.reserve.pieces, stretches),
                largest=ANY_PRICE,
            ),
        }
        return cls(**stored.model_dump(exclude={"format", "version", *arrays}), **arrays)  # type: ignore[arg-type]

    def _need_at_meter(self, slot: int, need_kwh: float) -> float:
        if not isinstance(slot, int | np.integer) or slot not in np.flatnonzero(self.hours):
            raise InputError(f"The load is not there in slot {slot}. Give a slot of its window.")
        # Past its last edge a table only knows to hurry, which is right if the window is full.
        covered_kwh = self.edges_kwh[-2] * (1 + 1e-9)
        most_kwh = np.inf if covered_kwh >= self.max_kw * self.hours[slot:].sum() else covered_kwh
        need_kwh = number("need_kwh", need_kwh, at_most=most_kwh * self.efficiency)
        return max(need_kwh, 0) / self.efficiency

    def _paid_reserve(self) -> Quote:
        """Stand-in prices that are positive just where reserve is sold."""
        return Quote(np.zeros(len(self.sells)), *self.sells.T.astype(np.float64))

    def _draw(self, slot: int, price: Floats, need_kwh: Floats) -> Floats:
        """The energy drawn in `slot`. The C header follows the same steps."""
        piece_kwh = self.max_kw * self.hours[slot] / self.reserve.pieces
        energy_kwh = np.zeros_like(need_kwh)
        for limits in self.limits[slot]:
            cheaper_later_kwh = self.edges_kwh[np.searchsorted(limits, price - TIE)]
            energy_kwh += np.clip(need_kwh - energy_kwh - cheaper_later_kwh, 0, piece_kwh)
        return energy_kwh
