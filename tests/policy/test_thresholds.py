import ctypes
import shutil
import subprocess
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from strategies import PRODUCTS, policy_of, problems

from kilowait import InputError, Load, Thresholds, models, solve

MEAN = 40 + 15 * np.sin(np.arange(12) / 2)
CAR = Load(17, 7.2, 341, arrival_minute=40, efficiency=0.9)


def ar1_policy(reserve, price_known="before"):
    prices = models.ar1(MEAN, 9, 0.7, up=np.arange(12) - 2, down=1, slot_minutes=30)
    return solve(prices, CAR, reserve=reserve, price_known=price_known)


def situations(policy, count=300):
    rng = np.random.default_rng(0)
    slots = rng.choice(policy.slots, count).tolist()
    return zip(slots, rng.uniform(-20, 110, count), rng.uniform(0, 17, count), strict=True)


@pytest.mark.parametrize("reserve", PRODUCTS)
@pytest.mark.parametrize("price_known", ["before", "after"])
def test_fixed_points_decide_as_the_full_table_does(reserve, price_known):
    policy = ar1_policy(reserve, price_known)
    assert policy.thresholds.exact
    for slot, price, need in situations(policy):
        by_limits = policy.thresholds.decide(slot, price, need)
        assert astuple(by_limits) == pytest.approx(
            astuple(policy.decide(slot, price, need_kwh=need))
        )


@pytest.mark.parametrize("reserve", PRODUCTS)
def test_a_bid_cleared_at_any_price_is_the_decision_at_that_price(reserve):
    policy = ar1_policy(reserve)
    for slot, price, need in situations(policy):
        cleared_kwh = np.array(policy.bid(slot, need_kwh=need).at(price)) / 2
        decided_kw = np.array(astuple(policy.decide(slot, price, need_kwh=need))[1:])
        assert cleared_kwh == pytest.approx(decided_kw * policy.thresholds.hours[slot])


def test_a_higher_reserve_price_raises_the_bid_by_as_much():
    low, high = (ar1_policy("unreserved").bid(3, reserve_price=price).price for price in (1, 11))
    assert high[1:] == pytest.approx(low[1:] + 10)


@given(problems())
def test_limits_rise_with_the_need_and_never_beat_the_optimum(problem):
    table = policy_of(**problem).thresholds
    assert (np.diff(table.limits, axis=2) >= 0).all()
    assert table.loss >= -4 * table.loss_error - 1e-9


def test_the_loss_is_reported_where_no_fixed_point_exists():
    # A low price foretells a lower one and a high price a higher one, so only the high one buys.
    prices = models.chain([0.5, 0.5], np.eye(2), [[10, 50], [0, 90]], slot_minutes=60)
    table = solve(prices, Load(1, 1, 120)).thresholds
    assert not table.exact
    assert table.loss == pytest.approx(0.5 * 10 / 1000, abs=4 * table.loss_error)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("reserve", PRODUCTS)
def test_the_c_header_gives_the_library_s_decisions(reserve, tmp_path):
    policy = ar1_policy(reserve)
    policy.thresholds.save_c_header(tmp_path / "table.h")
    (tmp_path / "device.c").write_text(
        '#include "table.h"\n'
        "void decide(int s, double p, double n, kilowait_decision *out)"
        " { *out = kilowait_decide(s, p, n); }\n"
    )
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(
        ["cc", *strict, "-shared", "-fPIC", "-o", "device.so", "device.c"], cwd=tmp_path, check=True
    )
    device, out = ctypes.CDLL(tmp_path / "device.so"), (ctypes.c_double * 4)()
    for slot, price, need in situations(policy):
        device.decide(slot, ctypes.c_double(price), ctypes.c_double(need), out)
        assert list(out) == pytest.approx(astuple(policy.decide(slot, price, need_kwh=need)))
    device.decide(99, ctypes.c_double(0), ctypes.c_double(5), out)
    assert not any(out)


def test_a_saved_table_reads_back_whole(tmp_path):
    table = ar1_policy("up-down").thresholds
    table.save(tmp_path / "table.json")
    np.testing.assert_equal(vars(Thresholds.load(tmp_path / "table.json")), vars(table))


def test_a_version_1_table_still_opens(tmp_path):
    stored = Path(__file__).parents[1] / "stored/thresholds_v1.json"
    table = Thresholds.load(stored)
    assert [table.decide(0, price, 10).power_kw for price in (10, 30, 60)] == [7, 3, 0]
    (tmp_path / "newer.json").write_text(stored.read_text().replace('"version":1', '"version":9'))
    with pytest.raises(InputError, match="Upgrade kilowait"):
        Thresholds.load(tmp_path / "newer.json")
