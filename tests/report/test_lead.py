"""What a backtest's report says first, and what it leaves out."""

import re

import numpy as np
import pytest
from fleets import fleet

import kilowait
from kilowait.report import comparison
from kilowait.report.caveats import caveats
from kilowait.report.lead import lead


@pytest.fixture(scope="module")
def depot():
    return kilowait.demo(site="depot")


def dollars(text):
    return float(re.sub(r"[$,]", "", text))


def test_the_bill_comes_first_and_adds_up(depot):
    first, ours, before = lead(depot), depot.policies["optimal"], depot.policies["immediate"]
    rows = {name: [dollars(cell) for cell in cells] for name, *cells in first.bill.rows}
    assert list(rows) == ["Energy", "Fees per kWh", "Demand charges", "Fixed charges", "Total"]
    total = rows.pop("Total")
    assert total == pytest.approx(np.sum(list(rows.values()), axis=0), abs=2)
    assert rows["Demand charges"][:2] == pytest.approx(
        [1.08 * 10 * before.peak_kw, 1.08 * 10 * ours.peak_kw], abs=0.5
    )
    saving = total[0] - total[1]
    assert saving == pytest.approx(before.cost - ours.cost, abs=1)
    assert first.headline.endswith(f"cut the bill by ${saving:,.0f}, or {saving / total[0]:.0%}.")
    assert first.findings[0].startswith("Every vehicle was ready.")
    assert f"A connection of {np.ceil(ours.peak_kw):.0f} kW is enough" in first.findings[1]


def test_vehicles_that_were_left_short_are_counted(run):
    result = run(fleet(np.random.default_rng(0)), site_limit=4, policies="optimal")
    short = (result.sessions.filter(policy="optimal")["shortfall_kwh"] > 0.01).sum()
    assert f"Not every vehicle was ready: {short} of 8 stays" in " ".join(lead(result).findings)


def test_without_a_tariff_it_names_the_demand_charge_that_ends_the_saving():
    result = kilowait.demo()
    charge = f"${result.break_even_demand_charge:.2f} per kW a month"
    assert charge in lead(result).findings[0]


def test_twins_and_empty_columns_are_left_out(run):
    sessions = fleet(np.random.default_rng(0), 3)
    result = run(sessions, day_ahead=None, price_known="day-ahead", reserve="none")
    table = comparison.table(result)
    assert [row[0] for row in table.rows] == ["kilowait", "Steady power", "On arrival"]
    assert table.headings == ["Way of charging", "Cost", "Saving", "Captured", "Peak\nkW"]
    assert '"Perfect hindsight" came out the same as "kilowait"' in comparison.legend(result)


def test_a_lower_cost_is_not_called_more(run):
    result = run(fleet(np.random.default_rng(0)), min_kw=1.38, policies="optimal")
    result.added_costs = {"chargers": -4.63}
    assert any(sentence.endswith("it cost 4.63 less.") for sentence in caveats(result))


def test_a_night_is_drawn_in_one_piece(depot):
    for line in kilowait.charts.daily_load(depot).data:
        assert line.y[0] == line.y[-1] == 0


def test_the_page_fits_a_phone_and_follows_the_dark_but_prints_light(page, depot, tmp_path):
    def colours():
        return page.evaluate(
            "[getComputedStyle(document.body).backgroundColor,"
            " getComputedStyle(document.querySelector('.main-svg')).backgroundColor]"
        )

    page.emulate_media(color_scheme="dark")
    page.goto(kilowait.write_report(depot, tmp_path)[0].as_uri())
    page.wait_for_selector(".main-svg")
    assert colours() == ["rgb(20, 24, 31)"] * 2
    for table in ("#bill", "#comparison"):
        assert page.eval_on_selector(f"{table} .scroll", "e => e.scrollWidth <= e.clientWidth")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert colours() == ["rgb(255, 255, 255)"] * 2
    assert page.errors == []
    assert (tmp_path / "bills.csv").read_text().startswith("policy,month,energy,fees,demand,")


def test_energy_that_was_not_delivered_is_not_called_a_saving(run):
    result = run(fleet(np.random.default_rng(0)), shortfall_price=0.5, reserve="none")
    assert lead(result).headline.endswith("less energy, so the bills do not compare.")
    assert "If 0.5 was meant per kWh, give 500." in result.notes[-1]
