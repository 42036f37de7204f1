"""One step of a site. A backtest loops around it, and the service calls it by the clock."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kilowait.control.allocator.allocate import Allocation, allocate
from kilowait.control.observation import Observation, SiteContext
from kilowait.control.strategy import Request, Strategy
from kilowait.site.circuits import Circuits
from kilowait.site.connection import Chargers
from kilowait.site.drivers import PUNCTUAL, Drivers
from kilowait.site.loads import Loads


class Step(NamedTuple):
    """What was seen, what was asked for, and what was granted."""

    observation: Observation
    request: Request
    allocation: Allocation


def step(
    strategy: Strategy,
    context: SiteContext,
    number: int,
    ids: NDArray[np.object_],
    loads: Loads,
    chargers: Chargers,
    elapsed: float = 0.0,
    drivers: Drivers = PUNCTUAL,
    circuits: Circuits | None = None,
) -> Step:
    """Observe, ask `strategy` what each load wants, and share out what the site can give.

    Parameters
    ----------
    number
        Which of the site's steps this is.
    loads
        The loads that need energy in it, in order of arrival. Their times are in steps, counted
        from its start. Their departures are the ones that the site plans for.
    elapsed
        The share of the step that is over already.
    circuits
        What a kW of each load takes of each phase and circuit, and their limits.
    """
    observation = Observation(context, number, ids, loads, elapsed, drivers, circuits, chargers)
    request = strategy.request(observation)
    return Step(observation, request, allocate(request, observation, chargers))
