"""What loads do in a slot."""

from dataclasses import dataclass

from kilowait.billing.bill import Schedule


@dataclass(frozen=True)
class Decision:
    """What a load does in one slot. Powers hold for the part of it that the load is there.

    Under a symmetric product, up and down reserve are one offer and so are equal.
    """

    energy_kwh: float
    power_kw: float
    reserve_up_kw: float
    reserve_down_kw: float


def decision_of(schedule: Schedule, hours: float) -> Decision:
    """The decision of one load that follows `schedule` for the `hours` that it is there."""
    energy_kwh = schedule.energy_kwh.item()
    return Decision(
        energy_kwh=energy_kwh,
        power_kw=energy_kwh / hours,
        reserve_up_kw=schedule.reserve_up_kwh.item() / hours,
        reserve_down_kw=schedule.reserve_down_kwh.item() / hours,
    )
