"""A site's bill, against other people's sums and against small cases."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from kilowait.billing.site_bill import site_bill
from kilowait.prices.timeline import Timeline
from kilowait.readers.tariffs import read_tariff
from kilowait.site.meter import Meter


def quarter_hours(start, count, timezone="UTC"):
    start_s = int(datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(timezone)).timestamp())
    return Timeline(start_s=start_s, slot_s=900, slots=count, timezone=timezone)


def billed(tariff, steps, kw, price):
    meter = Meter(steps, tariff, base_kw=np.asarray(kw, float), billed=range(steps.slots))
    return site_bill(meter, np.zeros(steps.slots), np.full(steps.slots, price))


@pytest.fixture
def bill_of(tmp_path):
    """The bill under some TOML, for the kW of consecutive quarter-hours."""

    def bill(toml, kw, start="2024-01-01", timezone="UTC", price=np.nan):
        (tmp_path / "tariff.toml").write_text(f'currency = "EUR"\n{toml}')
        steps = quarter_hours(start, len(kw), timezone)
        tariff = read_tariff(tmp_path / "tariff.toml")
        return billed(tariff, steps, kw, price)

    return bill


def test_vat_is_added_to_all_but_exports(bill_of):
    toml = """
        vat = 0.25
        fixed_per_month = 10
        fixed_per_day = 2
        import = {spot = 1.1, per_kwh = 0.05}
        export = {spot = 0.5, per_kwh = 0.01}
        demand = [{per_kw = 3}]
    """
    bill = bill_of(toml, [40, -8], price=100)  # 10 kWh bought, and 2 sold
    parts = np.concatenate([bill.energy, bill.fees, bill.demand, bill.fixed, bill.export])
    assert parts == pytest.approx([1.25 * 1.1, 1.25 * 0.5, 1.25 * 120, 1.25 * 12, 0.12])
    assert bill.total == pytest.approx([1.25 * 133.6 - 0.12])


def test_periods_follow_the_sites_clock_and_need_no_market_price(bill_of):
    night = '{per_kwh = 1, hours = "23:45-00:15", days = "Sat", months = "Nov-Feb"}'
    toml = f"import = {{per_kwh = 0.1, periods = [{night}]}}"
    friday_night = {"start": "2024-01-05 23:45", "timezone": "Asia/Kolkata"}
    assert bill_of(toml, [4, 40, 400], **friday_night).total == pytest.approx([11.1 + 10])


@pytest.mark.parametrize(
    ("terms", "by_month"),
    [
        ("", [40, 12]),
        ("interval_minutes = 30", [30, 8]),
        ("interval_minutes = 60", [15, 4]),
        ('hours = "23:45-24:00"', [20, 0]),
        ('months = "Feb"', [0, 12]),
        ('period = "year"', [40 / 12, 40 / 12]),
    ],
)
def test_a_demand_charge_is_on_the_peak_of_its_window_and_period(bill_of, terms, by_month):
    toml = f"import.per_kwh = 0\n[[demand]]\nper_kw = 1\n{terms}"
    bill = bill_of(toml, [40, 20, 4, 12, -99], start="2024-01-31 23:30")
    assert bill.demand == pytest.approx(by_month)


def test_the_hour_that_the_clocks_repeat_is_metered_twice(bill_of):
    toml = "import.per_kwh = 0\n[[demand]]\nper_kw = 1\ninterval_minutes = 60"
    bill = bill_of(toml, [7] * 16, start="2024-10-27 01:00", timezone="Europe/Oslo")
    assert bill.demand == pytest.approx([7])


@pytest.mark.parametrize(("third_day_kw", "charge"), [(1.9, 180), (2, 300)])
def test_norways_step_is_set_by_the_highest_hours_of_three_days(bill_of, third_day_kw, charge):
    toml = """
        import.per_kwh = 0
        [[demand]]
        interval_minutes = 60
        peaks = 3
        steps = [[0, 110], [2, 180], [5, 300], [10, 420]]
    """
    kw = np.ones((4, 24))
    kw[0, 17:20], kw[1, 7], kw[2, 7] = 9, 4, third_day_kw  # only one hour of a day counts
    assert bill_of(toml, kw.repeat(4)).demand == pytest.approx([charge])


@pytest.mark.parametrize(
    ("record", "pysam"), [("sce_tou_8_d", 180_439.68), ("coned_sc9_nyc", 219_701.98)]
)
def test_urdb_bills_equal_those_of_pysam(shared, record, pysam):
    kw = pl.read_csv(shared / "data/site/office_2018.csv")["kw"].to_numpy()
    tariff = read_tariff(shared / f"data/tariffs/urdb_{record}.json")
    # PySAM's year starts on a Monday, as 2018 did, and its clocks never change.
    bill = billed(tariff, quarter_hours("2018-01-01", len(kw)), kw, 0.0)
    assert bill.total.sum() == pytest.approx(pysam, abs=0.005)
