import csv

import numpy as np
import polars as pl
import pytest

import kilowait

MARKUP = '=1+1"><img src=x onerror="window.hit=1"></script><b>&amp;'
ZONE = {"timezone": "America/Chicago"}


@pytest.fixture(scope="module")
def result(sample):
    sessions = sample.sessions.with_columns(id=MARKUP + pl.col("id"))
    more = {"day_ahead": sample.day_ahead, "reserve_prices": sample.reserve_prices}
    return kilowait.backtest(sample.prices, sessions, end="2025-07-01", **more, **ZONE)


def visit(page, outcome, folder, charts):
    address = kilowait.write_report(outcome, folder)[0].as_uri()
    page.goto(address)
    page.wait_for_function(
        f"document.querySelectorAll('.chart .cartesianlayer').length == {charts}"
    )
    assert (page.errors, page.requests) == ([], [address])
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_backtest_page_works_offline_and_keeps_ids_as_text(page, result, tmp_path):
    visit(page, result, tmp_path, charts=5)
    assert page.text_content("#session").startswith(MARKUP)
    assert page.evaluate("window.hit") is None
    with (tmp_path / "sessions.csv").open() as file:
        assert all(row["id"].startswith("'" + MARKUP) for row in csv.DictReader(file))
    assert pl.read_csv(tmp_path / "load.csv").columns == ["start", *result.policies]

    sessions = result.sessions.filter(policy="optimal")
    days = (sessions["departure"].max() - sessions["arrival"].min()).total_seconds() / 86400
    saving = result.policies["optimal"].saving
    assert f"cut the cost of the energy by {saving:,.2f}, or " in page.text_content("h1")
    assert f"a year would save about {saving * 365 / days:,.0f}." in page.text_content("#findings")


def test_study_and_plan_pages(page, sample, tmp_path):
    visit(page, kilowait.study(scenarios=50, vehicles=50), tmp_path, charts=2)
    page.requests.clear()
    visit(
        page,
        kilowait.plan(sample.prices, energy_kwh=20, by="07:00", max_kw=7, **ZONE),
        tmp_path,
        charts=1,
    )


def test_the_session_chart_charges_just_where_the_price_is_under_its_threshold(result):
    agree = []
    for name in result.sessions["id"][200:212]:
        price, limit, kw = (
            np.array(t.y, float) for t in kilowait.charts.session(result, name).data
        )
        drawn = np.isfinite(limit)
        agree += list((price <= limit)[drawn] == (kw > 0)[drawn])
    # A fixed point can differ from the full table, rarely.
    assert len(agree) > 200
    assert np.mean(agree) > 0.98
