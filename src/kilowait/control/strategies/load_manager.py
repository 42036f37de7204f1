"""What sites with a demand charge use today: a cap on the site's power, and no look at prices."""

from kilowait.control.observation import Observation
from kilowait.control.site_plan.peak_targets import PeakTargets
from kilowait.control.strategy import Request


class LoadManager:
    """Charges as fast as its cap allows, the most urgent car first.

    It is the best such manager that we can make. It chooses its cap as `optimal` does, with the
    same forecasts of arrivals, building and solar, and it has the deadline guard.
    """

    name = "load-manager"

    def __init__(self) -> None:
        self._peaks = PeakTargets(weighs_prices=False)

    def request(self, observation: Observation) -> Request:
        return Request(observation.max_kw, cap_kw=self._peaks.cap_kw(observation))
