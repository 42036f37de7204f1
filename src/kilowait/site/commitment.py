"""The terms on which a fleet commits its reserve a day ahead."""

from datetime import time
from typing import NamedTuple


class CommitmentTerms(NamedTuple):
    """What the market and an intermediary ask."""

    min_kw: float = 100.0  # the smallest amount that the market takes for an hour
    share: float = 0.0  # of the pay, which the intermediary keeps
    penalty: float = 1.0  # for what is not held, as a multiple of its price; its pay is lost too
    closes: time = time(10)  # the auction, on the day before
    min_price: float | None = None  # that the offer asks of a MW for an hour; see `asked_price`

    @property
    def penalty_per_pay(self) -> float:
        """The penalty as a multiple of the pay that reaches the fleet."""
        return self.penalty / (1 - self.share)

    @property
    def worth_of_holding(self) -> float:
        """What holding a committed unit gains over not holding it, as a multiple of its pay."""
        return 1 + self.penalty_per_pay
