"""The forecast of building and solar."""

import numpy as np
import pytest

from kilowait.control.base_load import BaseLoadForecast
from kilowait.prices.timeline import Timeline

DAYS = 30
STEPS = Timeline(start_s=0, slot_s=900, slots=96 * DAYS, timezone="UTC")
USUAL_KW = 50 + 30 * np.sin(2 * np.pi * np.arange(STEPS.slots) / 96)


def with_weather(rng):
    """The usual load, and a deviation of which nine tenths last from one step to the next."""
    deviation_kw = rng.normal(0, 3, STEPS.slots)
    for step in range(1, STEPS.slots):
        deviation_kw[step] += 0.9 * deviation_kw[step - 1]
    return USUAL_KW + deviation_kw


@pytest.mark.parametrize("seed", range(8))
def test_it_rests_only_on_earlier_steps(seed):
    rng = np.random.default_rng(seed)
    base_kw, now = with_weather(rng), int(rng.integers(1, 96 * (1 + 3 * seed)))
    other_kw = np.where(np.arange(STEPS.slots) < now, base_kw, with_weather(rng))
    one, other = (BaseLoadForecast(STEPS, kw).ahead(now, 40) for kw in (base_kw, other_kw))
    assert np.array_equal(one.with_margin_kw(3), other.with_margin_kw(3))


def test_it_comes_near_the_best_forecast_and_knows_its_error():
    base_kw, last_week = with_weather(np.random.default_rng(0)), range(96 * 23, 96 * DAYS)
    forecast = BaseLoadForecast(STEPS, base_kw)
    ahead = [forecast.ahead(step, 1) for step in last_week]
    errors_kw = base_kw[last_week.start :] - [each.expected_kw[0] for each in ahead]
    assert errors_kw.std() < 1.15 * 3  # no forecast can do better than 3
    assert np.mean([each.error_kw[0] for each in ahead]) == pytest.approx(3, rel=0.25)
