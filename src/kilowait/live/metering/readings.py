"""One reading of a charger's meter, whatever protocol it came by."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

# The context of the value with which a transaction ends.
LAST_VALUE = "transaction.end"


class Register(NamedTuple):
    """What tells one counter of energy from another. Each may have its own zero."""

    of_transaction: bool = True  # whether the message named the transaction
    context: str = ""  # empty for the usual samples
    phases: tuple[int, ...] = ()  # empty for a total

    @property
    def is_usual(self) -> bool:
        """Whether it is that of a transaction's regular samples."""
        return self.of_transaction and not self.context


@dataclass
class Reading:
    """Each part may be missing."""

    stamp_s: float | None = None  # by the charger's clock, so it only tells readings apart
    registers_kwh: Mapping[Register, float] = field(default_factory=dict)
    power_kw: float | None = None
    amps: Mapping[int, float] = field(default_factory=dict)  # by the charger's phase, from 0
    soc_percent: float | None = None
    exported_kwh: float | None = None  # the register of what it has fed back, from any zero
    has_unreadable_energy: bool = False
