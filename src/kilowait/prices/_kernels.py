"""The compiled loops of price models."""

import numpy as np

from kilowait._support.arrays import Floats, Ints
from kilowait._support.compiled import kernel


@kernel
def fading_mean(values: Floats, stride: int, kept_share: float) -> Floats:
    """The mean of each value and those `stride`, `2 * stride` and so on before it, skipping NaN.

    Each value counts `kept_share` times as much as the next one.
    """
    means, totals, weights = np.zeros(len(values)), np.zeros(stride), np.zeros(stride)
    phase = 0
    for slot in range(len(values)):
        if np.isfinite(values[slot]):
            totals[phase] = kept_share * totals[phase] + values[slot]
            weights[phase] = kept_share * weights[phase] + 1
        means[slot] = totals[phase] / weights[phase]
        phase = phase + 1 if phase + 1 < stride else 0
    return means


@kernel
def states_of(prices: Floats, rising_prices: Floats) -> Floats:
    """Where each of `prices[slot]` lies among `rising_prices[slot, state]`, as a state."""
    last_state = rising_prices.shape[1] - 1
    states = np.zeros(len(prices))
    for slot in range(len(prices)):
        price, below = prices[slot], 0
        while below < last_state and rising_prices[slot, below + 1] <= price:
            below += 1
        states[slot] = below
        if np.isnan(price):  # a gap in the prices
            states[slot] = (last_state + 1) // 2
        elif below < last_state and price > rising_prices[slot, below]:
            low, high = rising_prices[slot, below], rising_prices[slot, below + 1]
            states[slot] += (price - low) / (high - low)
    return states


@kernel
def conditional_means(
    energy: Floats, transitions: Floats, matrix_of: Ints, first_slot: int, given_states: Floats
) -> Floats:
    """`[slot, i]`: the mean of `energy[slot, state]`, given the state of slot `first_slot + i`."""
    slots, states = energy.shape
    paths = len(given_states)
    means = np.zeros((slots, paths))
    probabilities, following = np.zeros((paths, states)), np.zeros((paths, states))
    for slot in range(first_slot, slots):
        starting = slot - first_slot
        if starting < paths:
            # A state between two whole ones is a mixture of them.
            for state in range(states):
                closeness = 1.0 - abs(state - given_states[starting])
                probabilities[starting, state] = closeness if closeness > 0.0 else 0.0
        for path in range(paths):
            mean = 0.0
            for state in range(states):
                mean += probabilities[path, state] * energy[slot, state]
            means[slot, path] = mean
        if len(transitions):
            np.dot(probabilities, transitions[matrix_of[slot]], following)
            probabilities, following = following, probabilities
    return means
