"""What came of letting cars feed back."""

from dataclasses import dataclass
from typing import Self

from kilowait.simulate.run import Accounts, Run
from kilowait.site.two_way import fed_back_kwh


@dataclass(frozen=True)
class TwoWayResult:
    """`optimal` against `optimal-one-way`.

    Attributes
    ----------
    gain
        How much less it cost, after wear and losses.
    fed_back_kwh
        All that the cars fed back.
    extra_cycles, extra_cycles_a_stay
        How many times that emptied a battery of `battery_kwh`, in all and for each session.
    """

    gain: float
    fed_back_kwh: float
    extra_cycles: float
    extra_cycles_a_stay: float

    @classmethod
    def of(cls, run: Run, accounts: Accounts, one_way: Accounts) -> Self:
        """That of a run whose cars may feed back."""
        assert run.setup.feeding_back is not None
        assert run.site.losses is not None
        fed_kwh = float(fed_back_kwh(run.schedule.energy_kwh).sum())
        taken_out_kwh = fed_kwh / run.site.losses.round_trip**0.5
        cycles = taken_out_kwh / run.setup.feeding_back.battery_kwh
        return cls(
            gain=float((one_way.bill.total - accounts.bill.total).sum()),
            fed_back_kwh=fed_kwh,
            extra_cycles=cycles,
            extra_cycles_a_stay=cycles / run.rows.loads.size,
        )
