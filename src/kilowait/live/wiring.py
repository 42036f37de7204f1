"""Where the chargers are on a site's phases and circuits, and each one's share of the limits.

The service keeps all limits as *rows*. Row 0 is the site's power in kW. The others are the rows of
its switchboard in amps, if it has one.
"""

import math
from collections.abc import Iterator

import numpy as np

from kilowait._support.arrays import Floats
from kilowait.control.allocator.sharing import Shares
from kilowait.live.config import Charger, Config
from kilowait.live.store import ConnectorKey, Session
from kilowait.readers.power import read_day_profile
from kilowait.site.circuits import Circuits, read_wiring


class Wiring:
    """The rows of one site."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._board = config.site.switchboard
        self.row_amps = self._board.row_amps if self._board else np.empty(0)

    def limits(self, limit_kw: float) -> Floats:
        """The limit of each row, while that of the site's power is `limit_kw`."""
        return np.append(limit_kw, self.row_amps)

    def use_of_charger(self, charger: Charger, phases: tuple[int, ...] | None = None) -> Floats:
        """What a kW of a profile takes of each row, if the car uses these of its phases."""
        share_of_phases = len(phases) / charger.phase_count if phases else 1.0
        if self._board is None:
            return np.array([share_of_phases])
        on_site = read_wiring("wiring", charger.wiring) if charger.wiring else None
        if on_site and phases:
            on_site = tuple(on_site[phase] for phase in phases)
        rows = self._board.rows_of(charger.circuit, on_site)
        return np.append(share_of_phases, rows / charger.kw_per_amp)

    def use_of_session(self, session: Session) -> Floats:
        """What a kW of a session from the API takes of each row."""
        if self._board is None:
            return np.ones(1)
        return np.append(
            1, self._board.amps_per_kw(session.max_kw, session.circuit, session.wiring)
        )

    def shares_kw(self) -> dict[ConnectorKey, float]:
        """Divide the lowest limits equally among the connectors.

        Each gets 6 A before any gets more. If that does not fit, the last in the settings get
        nothing.
        """
        connectors = {
            (name, connector): charger
            for name, charger in self._config.chargers.items()
            for connector in range(1, charger.connectors + 1)
        }
        if not connectors:
            return {}
        use = np.array([self.use_of_charger(charger) for charger in connectors.values()])
        limits = self.limits(self._lowest_limit_kw())
        equal_kw = np.where(use > 0, limits / np.maximum(use.sum(axis=0), 1e-9), np.inf).min(axis=1)
        least_kw, most_kw = np.array([[c.min_kw, c.max_kw] for c in connectors.values()]).T
        wanted_kw = np.clip(equal_kw, least_kw, most_kw)
        shares = Shares(math.inf, wanted_kw, wanted_kw, wanted_kw, Circuits(use, limits[None]))
        shares.admit(np.arange(len(use)), least_kw, math.inf)
        shares.raise_to(np.where(shares.given > 0, wanted_kw, 0))
        return dict(zip(connectors, shares.given.tolist(), strict=True))

    def warnings(self) -> Iterator[str]:
        """What the settings leave open, so that a limit may not hold or power may go unused."""
        chargers, site = self._config.chargers, self._config.site
        if unsure := [name for name, charger in chargers.items() if charger.has_guessed_phases]:
            yield (
                f"{_some(unsure)} is taken to have three phases, as its max_kw is high for one. "
                "Set its phases or its wiring."
            )
        has_mixed_phases = len({charger.phase_count == 3 for charger in chargers.values()}) > 1
        if site.limit_kw is not None and site.limit_amps is None and has_mixed_phases:
            yield (
                "With chargers of one phase and of three, limit_kw does not protect each phase. "
                "Set site.limit_amps, and the wiring of each charger."
            )
        for name, charger in chargers.items():
            least_use = charger.min_kw * self.use_of_charger(charger)
            if (least_use > self.limits(self._highest_limit_kw()) + 1e-9).any():
                yield f"The limits leave {name} less than 6 A, so it cannot charge. Check them."

    def _limits_kw(self) -> Floats:
        limit = self._config.site.limit_kw or math.inf
        return (
            read_day_profile("limit_kw", limit).kw if isinstance(limit, str) else np.array([limit])
        )

    def _lowest_limit_kw(self) -> float:
        return float(self._limits_kw().min())

    def _highest_limit_kw(self) -> float:
        return float(self._limits_kw().max())


def _some(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"Each of {names[0]} and {len(names) - 1} more"
