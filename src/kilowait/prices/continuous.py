"""Markov prices with a continuous state, laid on a grid of states that moves with them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from kilowait._support.arrays import Floats, Ints
from kilowait._support.errors import InputError, number, numbers
from kilowait.prices.model import PriceModel, Quote
from kilowait.prices.stated import check_size, checked_quote, checked_std, markov

_GRID_STDS = 5.0
_NOISE_POINTS = 1024
_GOLDEN_SECTION = (5**0.5 - 1) / 2

Drift = Callable[[int, Floats, Floats], tuple[ArrayLike, ArrayLike]]


def ar1(
    mean: ArrayLike,
    std: ArrayLike,
    phi: float,
    previous_deviation: float = 0.0,
    *,
    slot_minutes: float,
    reserve: ArrayLike | None = None,
    up: ArrayLike | None = None,
    down: ArrayLike | None = None,
    states: int = 121,
) -> PriceModel:
    """Energy at `mean[t] + x[t]`, where `x[t] = phi x[t-1] + std[t] z` and `z` is standard normal.

    `x[-1]` is `previous_deviation`. Each slot has `states` evenly spaced values of `x`.
    """
    means = numbers("mean", mean, (None,))
    stds = checked_std(std, len(means))
    phi = number("phi", phi, at_least=-1, at_most=1)
    states = int(number("states", states, at_least=3))
    check_size(len(means), states)
    known = checked_quote(means[:, None], reserve, up, down)

    grids = np.empty((len(means), states))
    # Laid out as the recursion multiplies them, so that a long model is not held twice.
    transitions = np.empty((len(means), states, states)).swapaxes(1, 2)
    centre, variance = number("previous_deviation", previous_deviation), 0.0
    for slot, noise in enumerate(stds):
        centre, variance = phi * centre, phi**2 * variance + noise**2
        least_std = 1e-6 * (1 + abs(centre) + abs(means[slot]))  # keeps the states apart
        reach = _GRID_STDS * max(variance**0.5, least_std)
        grids[slot] = centre + np.linspace(-reach, reach, states)
        expected = phi * grids[slot - 1] if slot else np.full(states, centre)
        transitions[slot] = _onto_grid(expected, noise, grids[slot])
    energy = known.energy + grids
    prices = Quote(*np.broadcast_arrays(energy, known.up, known.down))
    return markov(slot_minutes, prices, transitions[0, 0].copy(), transitions[1:])


def general(
    drift: Drift,
    covariance: ArrayLike,
    last: tuple[float, float],
    *,
    slots: int,
    slot_minutes: float,
    states: tuple[int, int] = (31, 5),
) -> PriceModel:
    """The paper's form: both prices are any function of the last two, plus correlated noise.

    Parameters
    ----------
    drift
        `drift(slot, last_energy, last_reserve)` gives the mean energy and reserve price of `slot`.
        It is called with arrays.
    covariance
        The 2 by 2 covariance of the normal noise on (energy, reserve), or one for each slot.
    last
        The energy and reserve price of the slot before the first.
    states
        Into how many bands each slot's energy and reserve prices are divided.

    Notes
    -----
    Each pair of bands is a state, priced at its own mean, and the next slot is grown from those
    means. More bands lose less of the spread.
    """
    slots = int(number("slots", slots, at_least=1))
    bands = [int(number("states", count, at_least=1)) for count in numbers("states", states, (2,))]
    count = bands[0] * bands[1]
    check_size(slots, count)
    given = numbers("covariance", covariance, (2, 2), (slots, 2, 2))
    covariances = np.broadcast_to(given, (slots, 2, 2))
    latest = _States(np.tile(numbers("last", last, (2,)), (count, 1)), np.full(count, 1 / count))
    prices, transitions = np.empty((slots, count, 2)), np.empty((slots, count, count))
    for slot in range(slots):
        means = _drift_of(drift, slot, latest.prices)
        latest, transitions[slot] = _next_states(latest, means, covariances[slot], bands)
        prices[slot] = latest.prices
    energy, reserve = prices[..., 0], prices[..., 1]
    return markov(slot_minutes, Quote(energy, reserve, reserve), transitions[0, 0], transitions[1:])


class _States(NamedTuple):
    """The states of one slot."""

    prices: Floats  # [state, (energy, reserve)]
    probabilities: Floats


def _next_states(
    last: _States, means: Floats, covariance: Floats, bands: list[int]
) -> tuple[_States, Floats]:
    """The states of the next slot, and the transitions `[from, to]` that lead to them.

    Points of noise are scattered around each of `means[last state]`, and then sorted into bands.
    """
    count = len(means)
    points = (means[:, None] + _noise_points(covariance)).reshape(-1, 2)
    origin = np.repeat(np.arange(count), _NOISE_POINTS)
    weights = last.probabilities[origin] / _NOISE_POINTS
    state = _state_of_points(points, weights, bands)
    moves = np.bincount(origin * count + state, minlength=count**2).reshape(count, count)
    probabilities = np.bincount(state, weights, count).astype(np.float64)
    sums = np.column_stack([np.bincount(state, weights * axis, count) for axis in points.T])
    # A state that is never reached stands in as a copy of the likeliest one.
    copied = np.where(probabilities > 0, np.arange(count), probabilities.argmax())
    mean_prices = sums[copied] / probabilities[copied, None]
    return _States(mean_prices, probabilities), moves / _NOISE_POINTS


def _onto_grid(means: Floats, std: float, grid: Floats) -> Floats:
    """`[mean, point]`: normal distributions moved onto `grid`, keeping their mean and variance."""
    step = grid[1] - grid[0]
    # Sharing each value between its two neighbours adds this much variance, so take it off first.
    narrowed = max(std**2 - step**2 / 6, (1e-6 * step) ** 2) ** 0.5
    z = (grid - means[:, None]) / narrowed
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    integral_of_cdf = narrowed * (z * ndtr(z) + density)
    cumulative = np.diff(integral_of_cdf, axis=1) / step
    probabilities = np.maximum(np.diff(cumulative, axis=1, prepend=0, append=1), 0)
    # Rounding leaves specks in the far tails, and multiplying by tiny numbers is slow.
    probabilities[probabilities < 1e-14] = 0
    return np.asarray(probabilities / probabilities.sum(axis=1, keepdims=True))


def _drift_of(drift: Drift, slot: int, last: Floats) -> Floats:
    pair = drift(slot, last[:, 0].copy(), last[:, 1].copy()) if callable(drift) else None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError("drift must be a function that returns a pair: energy and reserve price.")
    energy, reserve = pair
    means = [
        numbers(f"drift({slot}, ...) for {name}", values, (len(last),), ()) * np.ones(len(last))
        for name, values in (("energy", energy), ("reserve", reserve))
    ]
    return np.column_stack(means)


def _noise_points(covariance: Floats) -> Floats:
    """Evenly spread points of a normal distribution with exactly this covariance."""
    variances, axes = np.linalg.eigh(covariance)
    if not np.allclose(covariance, covariance.T) or variances[0] < -1e-9 * abs(variances[1]):
        raise InputError(
            f"covariance {covariance.tolist()} is not a covariance matrix. "
            "Give one that is symmetric and positive semi-definite."
        )
    index = np.arange(_NOISE_POINTS) + 0.5
    # A Fibonacci lattice covers the unit square evenly.
    lattice = ndtri(np.column_stack([index / _NOISE_POINTS, index * _GOLDEN_SECTION % 1]))
    lattice -= lattice.mean(axis=0)
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(lattice.T, bias=True)))
    colouring = axes * np.sqrt(np.maximum(variances, 0))
    return np.asarray(lattice @ whitening.T @ colouring.T)


def _state_of_points(points: Floats, weights: Floats, bands: list[int]) -> Ints:
    """The state of each point: its band of energy price, and of reserve price given that."""
    energy, reserve = (points - weights @ points).T
    covariance, energy_variance = weights @ (energy * reserve), weights @ energy**2 + 1e-300
    unexplained = reserve - energy * covariance / energy_variance

    def band(values: Floats, count: int) -> Ints:
        # These levels space the bands of a normal variable so that the least spread is lost.
        levels = ndtr(3**0.5 * ndtri(np.arange(1, count) / count))
        edges = np.quantile(values, levels, weights=weights, method="inverted_cdf")
        return np.searchsorted(edges, values)

    return band(energy, bands[0]) * bands[1] + band(unexplained, bands[1])
