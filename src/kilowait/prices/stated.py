"""Price models that are stated in full, rather than fitted.

In all of them `reserve` is the price of symmetric regulation, per MW per hour, while `up` and
`down` price the two directions apart. Give the first or the other two, for every slot or as one
number.
"""

import numpy as np
from numpy.typing import ArrayLike

from kilowait._support.arrays import Floats
from kilowait._support.errors import InputError, element, number, numbers
from kilowait.prices.model import PriceModel, Quote

MAX_SLOTS = 10_000
MAX_TRANSITION_ENTRIES = 60_000_000


def known(
    energy: ArrayLike,
    *,
    slot_minutes: float,
    reserve: ArrayLike | None = None,
    up: ArrayLike | None = None,
    down: ArrayLike | None = None,
) -> PriceModel:
    """Prices that are certain: `energy[slot]`, per MWh."""
    prices = checked_quote(numbers("energy", energy, (None,))[:, None], reserve, up, down)
    return _independent(slot_minutes, prices)


def normal(
    mean: ArrayLike,
    std: ArrayLike,
    *,
    slot_minutes: float,
    reserve: ArrayLike | None = None,
    up: ArrayLike | None = None,
    down: ArrayLike | None = None,
) -> PriceModel:
    """Independent normal energy prices with `mean[slot]` and `std[slot]`, per MWh."""
    means = numbers("mean", mean, (None,))
    prices = checked_quote(means[:, None], reserve, up, down)
    return _independent(slot_minutes, prices, checked_std(std, len(means)))


def empirical(
    samples: ArrayLike,
    *,
    slot_minutes: float,
    reserve: ArrayLike | None = None,
    up: ArrayLike | None = None,
    down: ArrayLike | None = None,
) -> PriceModel:
    """Independent prices, each slot's drawn from the equally likely `samples[slot][i]`.

    Reserve prices of the same shape are random too, and drawn together with the energy price.
    """
    prices = checked_quote(numbers("samples", samples, (None, None)), reserve, up, down)
    return _independent(slot_minutes, prices)


def chain(
    initial: ArrayLike,
    transition: ArrayLike,
    energy: ArrayLike,
    *,
    slot_minutes: float,
    reserve: ArrayLike | None = None,
    up: ArrayLike | None = None,
    down: ArrayLike | None = None,
) -> PriceModel:
    """A Markov chain of prices.

    Parameters
    ----------
    initial
        `initial[k]` is the probability of state `k` in slot 0.
    transition
        `transition[t][i][j]` is the probability of going from state `i` in slot `t` to state `j` in
        the next. A single matrix serves every slot.
    energy
        `energy[t][k]` is the price in slot `t` and state `k`. [per MWh] Reserve prices may have
        this shape too.
    """
    probabilities = _checked_probabilities("initial", numbers("initial", initial, (None,)))
    states = len(probabilities)
    prices = checked_quote(numbers("energy", energy, (None, states)), reserve, up, down)
    slots = len(prices.energy)
    check_size(slots, states)
    if slots == 1 and isinstance(transition, list | tuple) and not transition:
        transition = np.eye(states)
    matrices = numbers("transition", transition, (slots - 1, states, states), (states, states))
    return markov(
        slot_minutes, prices, probabilities, _checked_probabilities("transition", matrices)
    )


def markov(slot_minutes: float, prices: Quote, initial: Floats, transitions: Floats) -> PriceModel:
    """A chain from checked parts: prices `[slot, state]`, and one matrix or one for each step."""
    slots, states = prices.energy.shape
    matrices = transitions if transitions.ndim == 3 else transitions[None]
    if not len(matrices):  # a single slot
        matrices = np.eye(states)[None]
    return PriceModel(
        _slot_length(slot_minutes),
        prices.at(np.s_[:, None, :]),
        noise_std=np.zeros(slots),
        initial=initial,
        transitions=matrices,
        matrix_of=np.minimum(np.arange(slots), len(matrices) - 1),
    )


def checked_quote(
    energy: Floats, reserve: ArrayLike | None, up: ArrayLike | None, down: ArrayLike | None
) -> Quote:
    """Energy prices `[slot, column]`, with the reserve prices checked and shaped to match."""
    check_size(len(energy))
    if reserve is not None and (up is not None or down is not None):
        raise InputError("reserve is given beside up or down. Give either reserve, or up and down.")
    if (up is None) != (down is None):
        raise InputError("Only one of up and down is given. Give both; 0 sells nothing.")

    def shaped(field: str, values: ArrayLike | None) -> Floats:
        array = numbers(field, 0 if values is None else values, energy.shape[:1], energy.shape, ())
        return np.broadcast_to(array[:, None] if array.ndim == 1 else array, energy.shape)

    if up is None:
        both_ways = shaped("reserve", reserve)
        return Quote(energy, up=both_ways, down=both_ways)
    return Quote(energy, shaped("up", up), shaped("down", down))


def checked_std(std: ArrayLike, slots: int) -> Floats:
    """A checked standard deviation for each slot."""
    stds = numbers("std", std, (slots,), ()) * np.ones(slots)
    if (stds < 0).any():
        raise InputError(f"std[{stds.argmin()}] is {stds.min():g}. Give 0 or more.")
    return stds


def check_size(slots: int, states: int = 1) -> None:
    """Refuse a model that is too large, before it is built."""
    if slots > MAX_SLOTS:
        raise InputError(
            f"The prices cover {slots:,} slots, and the limit is {MAX_SLOTS:,}. "
            "Use longer slots or a shorter horizon."
        )
    entries = slots * states**2
    if entries > MAX_TRANSITION_ENTRIES:
        raise InputError(
            f"{slots:,} slots of {states:,} states need {entries:,} transition probabilities, "
            f"and the limit is {MAX_TRANSITION_ENTRIES:,}. Use fewer states or slots."
        )


def _independent(slot_minutes: float, outcomes: Quote, std: Floats | None = None) -> PriceModel:
    slots = len(outcomes.energy)
    return PriceModel(
        _slot_length(slot_minutes),
        outcomes.at(np.s_[:, :, None]),
        noise_std=np.zeros(slots) if std is None else std,
        initial=np.ones(1),
        transitions=np.empty((0, 1, 1)),
        matrix_of=np.zeros(slots, np.int64),
    )


def _slot_length(slot_minutes: float) -> float:
    return number("slot_minutes", slot_minutes, above=0)


def _checked_probabilities(field: str, probabilities: Floats) -> Floats:
    if (probabilities < 0).any():
        where = tuple(np.argwhere(probabilities < 0)[0])
        raise InputError(f"{element(field, where)} is {probabilities[where]:g}. Give 0 or more.")
    totals = probabilities.sum(axis=-1, keepdims=True)
    if (wrong := np.abs(totals - 1) > 1e-6).any():
        where = tuple(np.argwhere(wrong)[0])
        row = element(field, where[:-1])
        raise InputError(f"{row} sums to {totals[where]:.8g}. Probabilities must sum to 1.")
    return np.asarray(probabilities / totals)
