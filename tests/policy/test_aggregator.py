from dataclasses import replace

import numpy as np
import pytest
from strategies import PRODUCTS, random_load

from kilowait import Aggregator, InputError, Load, models, solve
from kilowait.policy import _kernels


def prices(slots=16):
    return models.ar1(
        40 + 9 * np.sin(np.arange(slots)), 8, 0.6, up=6, down=2, slot_minutes=30, states=21
    )


@pytest.mark.parametrize("reserve", PRODUCTS)
def test_a_fleet_does_what_each_load_would_do_alone(reserve):
    rng, model = np.random.default_rng(1), prices()
    loads = {f"car {n}": Load(**random_load(rng, 16)) for n in range(40)}
    alone = {name: solve(model, load, reserve=reserve) for name, load in loads.items()}
    fleet, left = Aggregator(model, reserve=reserve), {}
    for slot, price in enumerate(rng.normal(40, 12, 16)):
        # Some are announced well ahead, and the rest as they arrive.
        fleet.add(
            {n: x for n, x in loads.items() if alone[n].slots[0] // (1 + len(n) % 2 * 3) == slot}
        )
        decisions, need, total = fleet.decide(price), fleet.need_kwh, np.zeros(3)
        for name, *row in decisions.frame.rows():
            if slot not in alone[name].slots:
                assert not any(row)
                continue
            own = alone[name].decide(slot, price, need_kwh=need[name])
            assert row == pytest.approx(list(vars(own).values()), abs=1e-7)
            total += alone[name].bid(slot, need_kwh=need[name]).at(price)
        assert fleet.bid().at(price) == pytest.approx(total, abs=1e-6)
        assert total[0] / 2 == pytest.approx(decisions.energy_kwh.sum(), abs=1e-6)
        left |= fleet.advance(decisions)
    assert (len(fleet), fleet.table_bytes) == (0, 0)
    for name, load in loads.items():
        if load.shortfall_price == np.inf:
            assert left[name] == pytest.approx(alone[name].shortfall_kwh, abs=1e-6)


def test_chances_of_leaving_keep_their_slots_when_the_prices_move_on():
    fleet = Aggregator(models.known([99, 40, 30, 20], slot_minutes=60))
    may_leave = Load(7, 7, 240, shortfall_price=300, leave_chance=[0, 0, 0.2, 0])
    fleet.add({"stays": replace(may_leave, leave_chance=0), "may leave": may_leave})
    fleet.advance(fleet.decide(99))
    fleet.update_prices(models.known([40, 30, 20], slot_minutes=60))
    fleet.advance(waiting := fleet.decide(40))
    assert (waiting.power_kw.tolist(), fleet.decide(30).power_kw.tolist()) == ([0, 0], [0, 7])


def test_one_table_serves_a_deadline_and_an_earlier_arrival_only_adds_rows(monkeypatch):
    computed, fill_tables = [], _kernels.fill_tables

    def counting_rows(costs, tables, *arguments):
        computed.append(len(tables.thresholds))
        fill_tables(costs, tables, *arguments)

    monkeypatch.setattr(_kernels, "fill_tables", counting_rows)
    fleet, late = Aggregator(prices()), Load(14, 7, 480, arrival_minute=300)
    fleet.add({"late": late})
    fleet.add({"other charger": replace(late, energy_kwh=20, max_kw=22)})
    fleet.add({"early": replace(late, arrival_minute=180)})
    assert computed == [5, 4]


def test_memory_stays_bounded_over_months():
    rng, day = np.random.default_rng(0), prices(96)
    fleet, held, lacking = Aggregator(day), [], 0
    for slot in range(48 * 70):
        if slot % 48 == 0:
            fleet.update_prices(day)
        if rng.random() < 0.3:
            fleet.add({str(slot): Load(10, 7, 30 * slot + rng.integers(100, 1400), 30 * slot)})
        lacking += sum(fleet.advance(fleet.decide(rng.normal(40, 10))).values())
        held.append(fleet.table_bytes)
    assert lacking == 0
    assert max(held[-1000:]) < 1.5 * max(held[:1000])


def test_mistakes_are_named_and_change_nothing():
    fleet = Aggregator(prices())
    fleet.add({"a": Load(5, 7, 400)})
    for mistake, message in [
        (lambda: fleet.add({"a": Load(1, 1, 60)}), "already a load 'a'"),
        (lambda: fleet.add({"b": Load(1, 1, 9000)}), "prices cover 480"),
        (lambda: fleet.remove(["b"]), "no load 'b'"),
        (lambda: fleet.advance([1, 2]), "kWh drawn by id"),
        (lambda: fleet.advance({"nobody": 1}), "no load 'nobody'"),
        (lambda: fleet.update_prices(prices(2)), "prices cover 60"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()
    assert fleet.remove("a") == {"a": 5}
    assert fleet.bid().at(0) == (0, 0, 0)


def test_the_decisions_of_a_slot_count_only_once():
    fleet = Aggregator(models.known([20, 50, 60], slot_minutes=60))
    fleet.add({"van": Load(10, 7, 180)})
    decisions = fleet.decide(20)
    fleet.advance(decisions)
    with pytest.raises(InputError, match="for slot 0, but the current slot is 1"):
        fleet.advance(decisions)
    assert (fleet.slot, fleet.need_kwh) == (1, {"van": 3})


def test_decisions_stay_with_their_loads_when_the_fleet_changes():
    fleet = Aggregator(models.known([20, 50, 10, 5], slot_minutes=60))
    fleet.add({"van": Load(10, 7, 120), "car": Load(5, 7, 180)})
    decisions = fleet.decide(20)
    fleet.remove(["van"])
    fleet.add({"new": Load(5, 7, 180)})
    fleet.advance(decisions)
    assert fleet.need_kwh == {"car": 5, "new": 5}
