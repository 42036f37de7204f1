"""Compiling the kernels of the thresholds ahead, so that another process finds them on disk."""

from kilowait.policy.solve import solve
from kilowait.prices.stated import normal
from kilowait.site.loads import Load


def compile_kernels() -> None:
    """Solve a small problem, and decide on it."""
    prices = normal(mean=[30, 20], std=10, slot_minutes=60)
    solve(prices, Load(energy_kwh=5, max_kw=7, departure_minute=120)).decide(slot=0, price=25)
