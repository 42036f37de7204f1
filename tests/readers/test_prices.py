import csv
import gzip
import io
import json
import random
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kilowait
from kilowait.readers.tables import containers

SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p",
    "%d/%m/%y %H:%M", "%d-%b-%Y %H:%M", "%B %d, %Y %I:%M %p", "%Y%m%d%H%M", "%Y/%m/%d %H:%M %Z",
]  # fmt: skip
CHANGES = {
    "America/Chicago": [(2024, 3, 9, 6), (2024, 11, 2, 5)],
    "Europe/Berlin": [(2024, 3, 29, 23), (2024, 10, 25, 22)],
    "Australia/Sydney": [(2024, 4, 5, 13), (2024, 10, 4, 14)],
}


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "prices.csv").write_text(text)
        return kilowait.read_prices(tmp_path / "prices.csv", **options)

    return from_text


def save(rng, folder, header, rows, decimal):
    """Write a table in one of the ways that people do."""
    kind = rng.choice(["text"] * 5 + ["json", "xlsx", "parquet"])
    frame = pl.DataFrame(rows, header, orient="row")
    if kind == "text":
        separator = rng.choice(";\t|" + "," * 2)
        title = rng.choice([[], [["Prices"], []], [["Exported", "2025-01-01"]]])
        text = io.StringIO()
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        writer = csv.writer(
            text,
            delimiter=separator,
            quoting=quoting,
            lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        )
        writer.writerows([*title, header, *rows[:9], [], *rows[9:], [""] * len(header)])
        content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    elif kind == "json":
        content = json.dumps(
            rng.choice([{"data": frame.to_dicts()}, frame.to_dict(as_series=False)])
        ).encode()
    else:
        getattr(frame, {"xlsx": "write_excel", "parquet": "write_parquet"}[kind])(
            buffer := io.BytesIO()
        )
        content = buffer.getvalue()
    path = folder / "prices"
    packing = rng.choice(["", "", "gzip", "zip"])
    if packing == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("inner/prices", content)
    else:
        path.write_bytes(gzip.compress(content) if packing else content)
    return rng.choice([path, folder])


@pytest.mark.parametrize("seed", range(150))
def test_a_series_in_a_random_layout_reads_back(tmp_path, seed):
    rng = random.Random(seed)
    zone, minutes = rng.choice(list(CHANGES)), rng.choice([5, 15, 30, 60])
    first, step = datetime(*rng.choice(CHANGES[zone]), tzinfo=UTC), timedelta(minutes=minutes)
    starts = [first + n * step for n in range(3 * 24 * 60 // minutes)]
    prices = [round(rng.choice([-20, 40, 40, 3000]) * rng.random(), 2) for _ in starts]
    spelling, decimal = rng.choice(SPELLINGS), rng.choice(".,")
    unit, factor = rng.choice([("€/MWh", 1), ("EUR/kWh", 1000), ("ct/kWh", 10)])
    sides = rng.choice([{"Start": 0}, {"Interval End": 1}, {"From": 0, "To": 1}, {"Time": 0}])

    def when(start):
        moments = ((start + side * step).astimezone(ZoneInfo(zone)) for side in sides.values())
        return [moment.strftime(spelling) for moment in moments]

    def spell(price):
        return f"{price / factor:.5f}".replace(".", decimal)

    pairs = list(zip(starts, prices, strict=True))
    if rng.random() < 0.5:
        header = [*sides, f"North [{unit}]", f"South [{unit}]"]
        rows = [[*when(start), spell(7), spell(price)] for start, price in pairs]
    else:
        header = [*sides, "Zone", f"Price ({unit})"]
        rows = [
            [*when(start), *at]
            for start, p in pairs
            for at in (["North", spell(7)], ["South", spell(p)])
        ]
    if "z" in spelling.lower():
        rows += rng.sample(rows, 5)
        rng.shuffle(rows)
    elif rng.random() < 0.3:
        rows.reverse()
    header = [rng.choice([str, str.upper, str.lower])(title) for title in header]
    path = save(rng, tmp_path, header, rows, decimal)
    frame = kilowait.read_prices(path, location="south", timezone=zone).frame
    assert frame["start"].dt.convert_time_zone("UTC").to_list() == starts
    assert frame["price"].to_list() == prices


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        pytest.param("03/10/2024", [1, 2, *range(4, 25)], id="spring-skips-3"),
        pytest.param("03/10/2024", range(1, 24), id="spring-counts-to-23"),
        pytest.param("11/03/2024", [1, 2, 2, *range(3, 25)], id="autumn-repeats-2"),
        pytest.param("11/03/2024", range(1, 26), id="autumn-counts-to-25"),
    ],
)
def test_hour_ending_numbers_on_a_clock_change(read, day, hours):
    text = "Date,Hour Ending,Price\n" + "".join(f"{day},{h},{n}\n" for n, h in enumerate(hours))
    frame = read(text, timezone="America/Chicago", date_order="mdy").frame
    assert frame["start"][0].strftime("%m/%d/%Y %H") == f"{day} 00"
    assert frame["price"].to_list() == list(range(len(hours)))


def test_hour_24_as_a_spreadsheet_shows_it(read):
    text = "".join(f"2025-01-13,{hour % 24}:00,{hour}\n" for hour in range(1, 25))
    frame = read("Date,Hour Ending,Price\n" + text, timezone="UTC").frame
    assert (frame["start"][0].hour, frame["price"].to_list()) == (0, list(range(1, 25)))


@pytest.mark.parametrize(
    "text",
    [
        "time,Price per kWh (cents)\n2025-01-13 00:00,1\n2025-01-13 00:30,2",
        "time,Price (EURct/kWh)\n2025-01-13 00:00,1\n2025-01-13 00:30,2",
        "time,Price per kWh\n2025-01-13 00:00,1p\n2025-01-13 00:30,2p",
        "time,Usage (kWh),EUR\n2025-01-13 00:00,5,10\n2025-01-13 00:30,5,20",
        "date,hour,minute,price\n2025-01-13,0,0,10\n2025-01-13,0,30,20",
        "Date,Interval Ending,Price\n2025-01-13,0030,10\n2025-01-13,0100,20",
        "SettlementDate,SettlementPeriod,Price\n2025-01-13,1,10\n2025-01-13,2,20",
        "Datum;von;Zeitzone von;bis;Preis\n13.01.2025;01:00;CET;01:30;10\n"
        "13.01.2025;01:30;CET;02:00;20",
    ],
)
def test_the_same_two_half_hours_in_other_forms(read, text):
    frame = read(text, timezone="UTC").frame
    assert frame["start"].dt.strftime("%d %R").to_list() == ["13 00:00", "13 00:30"]
    assert frame["price"].to_list() == [10, 20]


def rows(*pairs):
    return "start,price\n" + "".join(f"2025-01-01T{time}Z,{price}\n" for time, price in pairs)


def test_hourly_and_quarter_hourly_prices_line_up(read):
    hourly = [(f"0{hour}:00", hour) for hour in range(4)]
    series = read(rows(*hourly, *((f"04:{15 * n:02}", 10 + n) for n in range(4))))
    assert series.frame["price"].to_list() == [*np.repeat(range(4), 4), 10, 11, 12, 13]


def test_stamps_off_the_grid_are_weighted_by_time(read):
    regular = [(f"00:{minute:02}", 10) for minute in range(0, 60, 5)]
    assert read(rows(*regular, ("00:24", 60))).frame["price"].to_list() == pytest.approx(
        [10] * 4 + [20] + [10] * 7
    )


def test_short_gaps_take_the_last_price_and_long_ones_stay_open(read):
    hours = [0, 1, 2, 3, 5, 6, 7, 8, 15, 16, 17]
    series = read(rows(*((f"{h:02}:00", 10 + h) for h in hours), ("04:00", "")))
    assert series.frame["price"].to_list() == [10, 11, 12, 13, 13, 15, 16, 17, 18, 25, 26, 27]
    assert ["filled" in series.notes[0], "6 h in all" in series.notes[1]] == [True, True]


def test_data_frames():
    index = pd.date_range("2024-10-27", periods=30, freq="h", tz="Europe/Oslo")
    series = pd.Series(np.arange(30) / 3, index)
    polars = pl.DataFrame({"when": list(index.to_pydatetime()), "NO1": series.to_numpy()})
    for source in (series, series.to_frame("price").reset_index(), polars, polars.lazy()):
        read = kilowait.read_prices(source)
        assert read.timezone == "Europe/Oslo"
        assert read.frame["start"].dt.epoch("s").to_list() == [t.timestamp() for t in index]
        assert read.frame["price"].to_list() == series.tolist()


@pytest.mark.parametrize(
    ("text", "words", "settled"),
    [
        ("time,price\n2025-01-01 00:00,1", "row 2.*--timezone", {"timezone": "UTC"}),
        ("time,price\n03/04/2025 00:00Z,1", "--date-order dmy or", {"date_order": "dmy"}),
        ("time,A,B\n2025-01-01T00:00Z,1,2", "--location from: A, B", {"location": "b"}),
        (
            "time,where,price\n2025-01-01T00:00Z,A,1\n2025-01-01T00:00Z,B,2",
            "from: A, B",
            {"location": "A"},
        ),
        ('time,price\n2025-01-01T00:00Z,"1,234"', "--decimal", {"decimal": ","}),
        (
            "time,price\n2025-01-01T12:00Z,1\n2025-01-02T00:00Z,2",
            "--column end=",
            {"columns": {"end": "time"}},
        ),
        ("time,x\n2025-01-01T00:00Z,soon", "--column price=NAME", None),
        ("time,price\n2025-01-01T00:00Z,1,5", "row 2.*longer than the header", None),
        ("time,price\n2025-01-01T00:00Z,1\n2025-01-01T00:00Z,2", "row 2 and .*row 3", None),
        ("time,price\n2025-01-01T00:00Z,1\n\n2025-13-01T01:00Z,2", "row 4", None),
        ("time (CET),price\n2025-03-30 02:00,1", "skipped that time", None),
        ("time,price\n25-01-13 00:00Z,1", "--date-order ymd", {"date_order": "ymd"}),
        ("time,price\n2025-12-03 00:00Z,1\n13/03/2025 00:00Z,1", "swapped", None),
        ("delivery_start,price\n2025-01-13 00:00,1", "--timezone", {"timezone": "UTC"}),
        ("Prices at the West hub\ntime,price\n2025-01-13 00:00,1", "--timezone", None),
        ("<html>", "not a table", None),
        ("", "no rows", None),
    ],
)
def test_doubts_are_named_and_options_settle_them(read, text, words, settled):
    with pytest.raises(kilowait.InputError, match=words):
        read(text)
    assert not settled or len(read(text, **settled).frame)


def test_each_file_keeps_its_own_unit_and_location(tmp_path):
    (tmp_path / "a.csv").write_text("In EUR/MWh\ntime,NO1\n2025-01-01T00:00Z,30")
    (tmp_path / "b.csv").write_text("In ct/kWh\ntime,NO1\n2025-01-01T01:00Z,3")
    (tmp_path / "c.csv").write_text("In ct/kWh\ntime,SE3\n2025-01-01T02:00Z,9")
    assert kilowait.read_prices(tmp_path, location="NO1").frame["price"].to_list() == [30, 30]


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MAX_UNPACKED_MB", 1)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0" * 2_000_000))
    with zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("prices.csv", "0" * 2_000_000)
    with (tmp_path / "c.csv").open("wb") as sparse:
        sparse.truncate(10**9)
    for path in tmp_path.iterdir():
        with pytest.raises(kilowait.InputError, match="limit of"):
            kilowait.read_prices(path)


def test_sessions_that_touch_a_long_gap_are_left_out(sample):
    day = datetime(2025, 6, 10, tzinfo=ZoneInfo("America/Chicago"))
    gap = (day, day + timedelta(hours=6))
    holed = sample.prices.filter(~pl.col("start").is_between(*gap, closed="left"))
    sessions = sample.sessions.filter(
        pl.col("arrival").dt.date().is_between(day.date() - timedelta(3), day.date() + timedelta(3))
    )
    touching = sessions.filter(pl.col("departure") > gap[0], pl.col("arrival") < gap[1])
    result = kilowait.backtest(holed, sessions, price_known="after")
    assert f"long gap in the data frame: {len(touching)} " in result.notes[-1]
    wanted_kwh = sessions["energy_kwh"].sum() - touching["energy_kwh"].sum()
    assert result.summary["delivered_kwh"].to_list() == pytest.approx([wanted_kwh] * 6)
    assert result.summary["cost"].is_finite().all()
