"""The way into the solver."""

from kilowait.policy.problem import DecisionProblem
from kilowait.policy.single import Policy
from kilowait.policy.two_way.policy import TwoWayPolicy
from kilowait.prices.model import PriceModel
from kilowait.site.loads import Load


def solve(
    prices: PriceModel, load: Load, *, reserve: str = "none", price_known: str = "before"
) -> Policy:
    """The policy that gives `load` the least expected cost.

    Parameters
    ----------
    reserve
        The product that it sells: `none`, `unreserved`, `headroom` or `up-down`.
    price_known
        Whether a slot's price is known `before` the slot or only `after` it.

    Notes
    -----
    Theorems 1 and 2 of Kefayati and Baldick (2014), arXiv:1407.1484, corrected and extended as
    in docs/theory.md.

    Examples
    --------
    >>> from kilowait import models
    >>> prices = models.known([90, 20, 50], slot_minutes=60)
    >>> policy = solve(prices, Load(energy_kwh=10, max_kw=7, departure_minute=180))
    >>> round(policy.expected_cost, 2), policy.decide(0, price=90).power_kw
    (0.29, 0.0)
    """
    problem = DecisionProblem.checked(prices, reserve, price_known)
    is_two_way = isinstance(load, Load) and load.two_way is not None
    return TwoWayPolicy(problem, load) if is_two_way else Policy(problem, load)
