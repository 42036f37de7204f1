"""What loads do in a slot."""

from dataclasses import dataclass

from kilowait._support.arrays import Floats


@dataclass(frozen=True)
class Decision:
    """What a load does in one slot. Powers hold for the part of it that the load is there.

    Under a symmetric product, up and down reserve are one offer and so are equal.
    """

    energy_kwh: float
    power_kw: float
    reserve_up_kw: float
    reserve_down_kw: float

    @classmethod
    def _over(
        cls, hours: float, energy_kwh: Floats, up_kwh: Floats, down_kwh: Floats
    ) -> "Decision":
        amounts = [kwh.item() for kwh in (energy_kwh, up_kwh, down_kwh)]
        return cls(amounts[0], *(kwh / hours for kwh in amounts))
