"""Limits in amps: the three phases of a site's connection, and of the circuits below it.

A circuit is named by its path, so `garage/left` is fed from `garage`, and that from the site.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.errors import InputError

PHASES = ("L1", "L2", "L3")
# One phase seldom carries more than 32 A.
MOST_AMPS_OF_ONE_PHASE = 33


def read_wiring(field: str, wiring: str) -> tuple[int, ...]:
    """The site's phases that a text names, counted from 0.

    >>> read_wiring("wiring", "L2 L3 L1")
    (1, 2, 0)
    """
    plain = re.sub(r"[\s,;/-]", "", wiring).upper()
    phases = tuple(int(digit) - 1 for digit in plain[1::2] if digit in "123")
    if not re.fullmatch("(L[123]){1,3}", plain) or len(set(phases)) < len(phases):
        raise InputError(f"{field} is {wiring!r}. Name each phase once, like L2 or L2L3L1.")
    return phases


class Circuits(NamedTuple):
    """Limits that each hold for only some of the loads. Each is a *row*, such as one phase.

    A row holds if `amounts @ use` is at most its limit. Amounts and limits are both per hour, as kW
    and amps, or both per step.
    """

    use: Floats  # [load, row]: how much of the limit one unit of the load takes
    limit: Floats  # [step, row], from the present step on; the last step goes on

    def take(self, which: Ints | Bools) -> "Circuits":
        """Those of some of the loads."""
        return Circuits(self.use[which], self.limit)

    def times(self, factor: float) -> "Circuits":
        """The same with other limits."""
        return Circuits(self.use, self.limit * factor)

    def since(self, step: int) -> "Circuits":
        """The same from a later step on."""
        return Circuits(self.use, self.limit[min(step, len(self.limit) - 1) :])

    def spare(self, amounts: Floats) -> Floats:
        """What each row has left in the present step, beside these amounts."""
        return np.asarray(self.limit[0] - amounts @ self.use)

    def that_can_bind(self, most: Floats) -> "Circuits | None":
        """The rows that the loads could pass if each took its `most`, or None if there are none."""
        can_bind = most @ self.use > self.limit.min(axis=0)
        if not can_bind.any():
            return None
        return Circuits._make(np.ascontiguousarray(values[:, can_bind]) for values in self)


@dataclass(frozen=True)
class Switchboard:
    """The limit of each phase, at the connection and in each circuit."""

    limit_amps: float
    volts: float = 230.0  # between a phase and neutral
    circuit_amps: Mapping[str, float] = field(default_factory=dict)  # by the circuit's path

    def __post_init__(self) -> None:
        for path in self.circuit_amps:
            feeder, _, _ = path.rpartition("/")
            if not path or (feeder and feeder not in self.circuit_amps):
                raise InputError(f"circuits has {path!r}, but not {feeder!r}. Give its limit too.")

    @property
    def limit_kw(self) -> float:
        """What the connection can carry if all phases are loaded alike."""
        return len(PHASES) * self.limit_amps * self.volts / 1000

    @property
    def row_amps(self) -> Floats:
        """The limit of each row: the site's three phases, and then those of each circuit."""
        return np.repeat([self.limit_amps, *self.circuit_amps.values()], len(PHASES)).astype(float)

    def rows_of(self, circuit: str | None, phases: Sequence[int] | None) -> Floats:
        """1 for each row that a current passes, and 0 for the others.

        If its phases are not known, it could be on any. So it counts on all.
        """
        if circuit and circuit not in self.circuit_amps:
            known = ", ".join(self.circuit_amps) or "none"
            raise InputError(
                f"There is no circuit {circuit!r}. Add it to circuits, which has {known}."
            )
        feeds = [True, *(f"{circuit}/".startswith(f"{path}/") for path in self.circuit_amps)]
        is_loaded = [phases is None or phase in phases for phase in range(len(PHASES))]
        return np.outer(feeds, is_loaded).ravel().astype(np.float64)

    def amps_per_kw(self, max_kw: float, circuit: str | None, wiring: str | None) -> Floats:
        """`Circuits.use` of a car. With no `wiring`, it has one phase if its power allows that."""
        phases = read_wiring("wiring", wiring) if wiring else None
        fits_one_phase = 1000 * max_kw / self.volts <= MOST_AMPS_OF_ONE_PHASE
        count = len(phases) if phases else 1 if fits_one_phase else len(PHASES)
        return self.rows_of(circuit, phases) * 1000 / (count * self.volts)
