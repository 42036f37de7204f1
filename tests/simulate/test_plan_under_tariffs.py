"""One car's plan under a tariff, against sums that can be done by hand."""

import json

import numpy as np
import polars as pl
import pytest

import kilowait

CHEAP_NIGHTS = 'import = {per_kwh = 0.3, periods = [{per_kwh = -0.2, hours = "00:30-04:30"}]}'
DEMAND = "demand = [{per_kw = 10}]"
CAR = {
    "energy_kwh": 24,
    "max_kw": 10,
    "now": "2025-06-10T19:00",
    "by": "07:00",
    "timezone": "America/Chicago",
}


def test_time_of_use_gives_thresholds_with_vat(tariff):
    plan = kilowait.plan(tariff=tariff("vat = 0.25", CHEAP_NIGHTS), **CAR)
    assert (plan.price, plan.decision.power_kw) == pytest.approx((375, 0))
    assert plan.expected_cost == pytest.approx(24 * 0.125)
    assert plan.thresholds.decide(slot=22, price=125, need_kwh=24).power_kw == pytest.approx(10)


def test_a_flat_fee_and_vat_change_the_cost_but_not_the_choice(sample, tariff):
    bare = kilowait.plan(sample.prices, **CAR)
    path = tariff("vat = 0.25\nimport = {spot = 1, per_kwh = 0.1}")
    plan = kilowait.plan(sample.prices, tariff=path, **CAR)
    assert plan.expected_cost == pytest.approx(1.25 * (bare.expected_cost + 2.4))
    assert plan.slots["expected_kw"].to_list() == pytest.approx(bare.slots["expected_kw"].to_list())


@pytest.mark.parametrize(
    ("site", "highest_kw", "cost"),
    [
        pytest.param({}, 2, 8 * 0.1 + 16 * 0.3 + 20, id="flat-for-the-lowest-peak"),
        pytest.param({"peak_kw": 5}, 5, 20 * 0.1 + 4 * 0.3, id="up-to-the-peak-so-far"),
        pytest.param({"peak_kw": 12}, 10, 24 * 0.1, id="no-cap-below-that-peak"),
        pytest.param(
            {"building_load": "00:00=1,09:00=6,17:00=1"}, 5, 3.2, id="up-to-the-buildings-peak"
        ),
    ],
)
def test_a_demand_charge_holds_the_power_down(tariff, site, highest_kw, cost):
    plan = kilowait.plan(tariff=tariff(CHEAP_NIGHTS, DEMAND), **CAR, **site)
    assert plan.slots["expected_kw"].max() == pytest.approx(highest_kw, abs=1e-3)
    assert plan.slots["expected_kw"].sum() / 4 == pytest.approx(24)
    assert plan.expected_cost == pytest.approx(cost, abs=0.02)  # a building gets a margin
    assert json.loads(plan.to_json())["expected_cost"] == plan.expected_cost


def test_a_schedule_has_a_range_of_costs_and_no_thresholds_to_export(
    sample, tariff, command, tmp_path
):
    path = tariff("import.spot = 1", DEMAND)
    plan = kilowait.plan(sample.prices, tariff=path, **CAR)
    energy_cost = (plan.slots["expected_price"] * plan.slots["expected_kw"]).sum() / 4000
    assert (plan.expected_cost, plan.demand_cost) == pytest.approx((energy_cost + 20, 20))
    # A car that must charge throughout has no choice, so the two ways of planning must agree.
    hurried = CAR | {"energy_kwh": 120}
    by_thresholds = np.array(kilowait.plan(sample.prices, **hurried).cost_range)
    by_schedule = kilowait.plan(sample.prices, tariff=path, **hurried).cost_range
    assert by_schedule == pytest.approx(by_thresholds + 100)

    car = [f"--{name.replace('_', '-')}={value}" for name, value in CAR.items()]
    car += ["--tariff", tariff(CHEAP_NIGHTS, DEMAND)]
    assert "$20.00 pays for a higher peak" in command("plan", *car, "--out", tmp_path)[1].replace(
        "\n", ""
    )
    code, _, error = command("plan", *car, "--export-json", tmp_path / "table.json")
    assert (code, "no thresholds" in error) == (2, True)


def test_the_sun_is_forecast_from_its_past_alone(sample, tariff):
    hour, today = pl.col("start").dt.hour(), pl.col("start").dt.ordinal_day() > 161
    usual = sample.day_ahead.select("start", kw=hour.is_between(9, 12) * 5.0)
    terms = CAR | {"by": "16:00", "tariff": tariff("import.per_kwh = 0.3\nexport.per_kwh = 0.05")}
    for solar in (usual, usual.with_columns(pl.col("kw") * ~today), usual.filter(~today)):
        assert kilowait.plan(solar=solar, **terms).expected_cost == pytest.approx(1 + 4 * 0.3)
    with pytest.raises(kilowait.InputError, match="whole day"):
        kilowait.plan(solar=usual.filter(today), **terms)


@pytest.mark.parametrize("option", ["solar", "building_load", "peak_kw"])
def test_what_would_have_no_effect_is_refused(sample, option):
    with pytest.raises(kilowait.InputError, match="--tariff"):
        kilowait.plan(sample.prices, **CAR, **{option: 3})


def test_earlier_days_count_in_a_peak_of_three_days(tariff):
    path = tariff("import.per_kwh = 0", "demand = [{peaks = 3, steps = [[0, 100], [5, 200]]}]")
    # Two days at 5.5 kW and an earlier one at 3 kW stay below 5 kW.
    assert kilowait.plan(tariff=path, peak_kw=3, **CAR | {"energy_kwh": 66}).demand_cost == 0
    assert kilowait.plan(tariff=path, peak_kw=4.9, **CAR | {"energy_kwh": 66}).demand_cost == 100


def test_a_new_month_counts_on_the_buildings_usual_peak(tariff):
    car, building = CAR | {"now": "2025-06-01T00:30"}, "00:00=1,09:00=60,17:00=1"
    plan = kilowait.plan(tariff=tariff(CHEAP_NIGHTS, DEMAND), building_load=building, **car)
    assert plan.expected_cost == pytest.approx(2.4)


def test_the_peak_of_the_night_does_not_pay_for_the_evenings(tariff):
    charges = 'demand = [{per_kw = 1}, {per_kw = 20, hours = "16:00-21:00"}]'
    plan = kilowait.plan(tariff=tariff("import.per_kwh = 0.1", charges), peak_kw=11, **CAR)
    assert (plan.decision.power_kw, plan.demand_cost) == pytest.approx((0, 0))


def test_energy_that_is_not_worth_its_peak_is_said_to_be_left_out(tariff):
    plan = kilowait.plan(tariff=tariff(CHEAP_NIGHTS, DEMAND), shortfall_price=200, **CAR)
    assert "24.0 kWh are left out" in plan.notes[0]


def test_the_rest_of_a_begun_quarter_hour_keeps_to_the_peak_too(tariff):
    plan = kilowait.plan(
        tariff=tariff("import.per_kwh = 0.1", DEMAND), **CAR | {"now": "2025-06-10T19:12"}
    )
    assert plan.decision.power_kw == pytest.approx(24 / 11.8)
