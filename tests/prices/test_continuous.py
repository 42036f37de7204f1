import numpy as np
import pytest

from kilowait import InputError, Load, models, solve

MEAN = 40 + 15 * np.sin(np.arange(12) / 2)


def cost(prices, reserve="none"):
    return solve(prices, Load(20, 7.2, 700), reserve=reserve).expected_cost


def test_ar1_without_memory_or_without_noise_has_a_simpler_twin():
    hourly = {"slot_minutes": 60}
    assert cost(models.ar1(MEAN, 9, 0, **hourly)) == pytest.approx(
        cost(models.normal(MEAN, 9, **hourly)), rel=1e-4
    )
    decay = 30 * 0.8 ** np.arange(1, 13)
    assert cost(models.ar1(MEAN, 0, 0.8, 30, **hourly)) == pytest.approx(
        cost(models.known(MEAN + decay, **hourly))
    )


def test_the_general_form_holds_ar1():
    def drift(slot, energy, reserve):
        return MEAN[slot] + 0.7 * (energy - MEAN[slot - 1]), 5

    general = models.general(
        drift, [[81, 0], [0, 0]], (MEAN[-1] + 10, 5), slots=12, slot_minutes=60
    )
    ar1 = models.ar1(MEAN, 9, 0.7, 10, reserve=5, slot_minutes=60)
    assert cost(general, "headroom") == pytest.approx(cost(ar1, "headroom"), rel=3e-3)


def test_the_general_form_predicts_its_cost_on_the_true_process():
    def drift(slot, energy, reserve):
        return MEAN[slot] + 12 * np.tanh((energy - 40) / 20), 2 + 0.6 * reserve

    covariance, rng = [[64, 12], [12, 9]], np.random.default_rng(0)
    prices = models.general(drift, covariance, (40, 5), slots=6, slot_minutes=60)
    policy, costs = solve(prices, Load(12, 7, 360), reserve="unreserved"), []
    for _ in range(1500):
        seen, need, paid = (40, 5), 12, 0
        for slot in policy.slots:
            seen = rng.multivariate_normal(drift(slot, *seen), covariance)
            decision = policy.decide(slot, seen[0], reserve_price=seen[1], need_kwh=need)
            need -= decision.energy_kwh
            paid += seen[0] * decision.energy_kwh - seen[1] * decision.reserve_up_kw
        costs.append(paid / 1000)
    assert np.mean(costs) == pytest.approx(policy.expected_cost, abs=4 * np.std(costs) / 1500**0.5)


def test_a_price_never_points_to_an_impossible_or_unclear_state():
    def decide(initial):
        prices = models.chain(initial, np.eye(2), [[30, 30], [10, 90]], slot_minutes=60)
        return solve(prices, Load(7, 7, 120)).decide(0, 30)

    assert decide([0, 1]).power_kw == 7
    with pytest.raises(InputError, match="Give the state"):
        decide([0.5, 0.5])


def test_a_bad_drift_or_covariance_is_named():
    shape = {"slots": 2, "slot_minutes": 60}
    with pytest.raises(InputError, match=r"drift\(0, ...\) for reserve is nan"):
        models.general(lambda *_: (1, np.nan), np.eye(2), (0, 0), **shape)
    with pytest.raises(InputError, match="not a covariance matrix"):
        models.general(lambda *_: (1, 1), [[1, 2], [2, 1]], (0, 0), **shape)
