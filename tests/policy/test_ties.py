"""Where waiting gains nothing, a load charges now."""

import numpy as np
import pytest

from kilowait import Load, models, solve
from kilowait.policy import recursion


@pytest.mark.parametrize(("price", "blocks"), [(20, 1), (20.01, 0)])
def test_the_reference_draws_at_the_threshold_itself(price, blocks):
    assert recursion.blocks_drawn(np.array([20.0, 50.0]), np.array([price]), 1) == blocks


@pytest.mark.parametrize(("price", "power_kw"), [(50, 7), (50.01, 0)])
def test_a_load_draws_at_its_shortfall_price_itself(price, power_kw):
    load = Load(7, 7, departure_minute=120, shortfall_price=50)
    policy = solve(models.known([price, 90], slot_minutes=60), load)
    assert policy.decide(0, price).power_kw == power_kw
