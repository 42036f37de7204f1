"""The kinds of file that are easily misread. Each case differs from the published samples."""

import json
import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xlsxwriter

import kilowait

MIDNIGHT = datetime(2025, 1, 2, tzinfo=UTC)
HOURS = list(range(1, 25))


def at(minutes):
    return (MIDNIGHT + timedelta(minutes=int(minutes))).isoformat()


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="prices.csv", encoding="utf-8"):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return to_file


@pytest.fixture
def read(write):
    return lambda content, **options: kilowait.read_prices(
        write(content), **{"timezone": "UTC"} | options
    )


def prices(series):
    return series.frame["price"].to_list()


@pytest.mark.parametrize("seed", range(30))
def test_rows_of_any_length_and_overlap_give_each_minute_its_newest_price(read, seed):
    rng = np.random.default_rng(seed)
    unit = rng.choice([5, 15, 30, 60])
    starts = unit * np.sort(rng.choice(60, size=rng.integers(2, 9), replace=False))
    reaches = np.append(np.diff(starts), unit) + unit * rng.choice([0, 0, 3, 40], len(starts))
    expected, rows = np.full(starts[-1] + 101 * unit, np.nan), []
    for start, length, price in zip(
        starts, reaches, rng.integers(10, 99, len(starts)), strict=True
    ):
        expected[start : start + length] = price
        rows.append({"valid_from": at(start), "valid_to": at(start + length), "price": int(price)})
    series = read(rows[::-1])
    assert series.frame["start"][0].isoformat() == at(starts[0])
    assert (
        np.repeat(prices(series), series.minutes).tolist()
        == expected[np.isfinite(expected)].tolist()
    )
    overlaps = (reaches[:-1] > np.diff(starts)).any()
    assert any("overlap" in note for note in series.notes) == overlaps


def test_a_night_rate_and_a_day_rate_need_no_ends(read):
    rows = [
        (1440 * day + hour * 60, price) for day in range(3) for hour, price in ((0, 80), (5, 300))
    ]
    series = read("start,price\n" + "\n".join(f"{at(minute)},{price}" for minute, price in rows))
    assert prices(series) == ([80] * 5 + [300] * 19) * 3
    holed = read("start,price\n" + "\n".join(f"{at(60 * hour)},9" for hour in (0, 2, 4, 20, 22)))
    assert "14 h in all" in holed.about["Gaps"]


@pytest.mark.parametrize(("title", "length"), [("minutes", 15), ("resolution", "PT15M")])
def test_a_lone_row_has_its_own_length(read, title, length):
    assert read(f"start,{title},price\n{at(0)},{length},30").minutes == 15


def hours(first, *values):
    return [{"start": at(60 * (first + n)), "value": value} for n, value in enumerate(values)]


def by_time(rows):
    return {row["start"]: row["value"] for row in rows}


@pytest.mark.parametrize(
    "document",
    [
        {
            "attributes": {
                "today": [10, 20],
                "raw_tomorrow": hours(2, 30, 40),
                "raw_today": hours(0, 10, 20),
            }
        },
        {"today": by_time(hours(0, 10, 20, 30)), "tomorrow": by_time(hours(3, 40))},
        {"past": hours(0, 10, 20, 30), "coming": hours(1, 20, 30, 40)},
        {"days": [{"prices": hours(0, 10, 20)}, {"prices": hours(2, 30, 40)}]},
    ],
)
def test_lists_that_continue_each_other_are_joined(read, document):
    assert prices(read(document)) == [10, 20, 30, 40]


def test_lists_that_are_alternatives_need_a_location(read):
    document = {
        "north": {"today": hours(0, 10, 20), "tomorrow": hours(2, 30, 40)},
        "south": {"today": hours(0, 50, 60), "tomorrow": hours(2, 70)},
    }
    with pytest.raises(kilowait.InputError, match="--location from: north, south"):
        read(document)
    assert prices(read(document, location="south")) == [50, 60, 70]


def test_only_lists_of_the_same_thing_are_joined(read):
    beside = {"consumption": hours(-2, 1, 2), "co2": hours(0, 7, 8)}
    assert prices(read(beside | {"prices": hours(0, 10, 20)})) == [10, 20]
    days = {"raw_today": hours(0, 10, 20), "raw_tomorrow": hours(2, 30), "forecast": hours(1, 5, 6)}
    assert prices(read(days, location="raw")) == [10, 20, 30]
    zones = {
        "today": {"SE3": hours(0, 10, 20), "SE4": hours(0, 10, 20)},
        "tomorrow": {"SE3": hours(2, 30, 40), "SE4": hours(2, 50, 60)},
    }
    assert prices(read(zones, location="SE4")) == [10, 20, 50, 60]


def test_the_same_file_gives_the_same_result_in_every_process(write):
    path = write({name: hours(2 * n, n + 10, n + 20) for n, name in enumerate("qwerty")})
    printed = {
        subprocess.check_output(
            [sys.executable, "-m", "kilowait", "prices", path, "--csv"],
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
        for seed in "12"
    }
    assert [len(text.splitlines()) for text in printed] == [13]


def test_one_instant_in_two_zones_is_no_interval(read):
    def table(titles):
        rows = (f"2025-01-02 {h:02}:00,2025-01-02 {h + 6:02}:00,{10 * h}" for h in range(1, 9))
        return "\n".join([f"{titles},price", *rows])

    named = read(table("Local,UTCIntervalEnd"), timezone="America/Chicago")
    assert (named.frame["start"][0], named.minutes) == (MIDNIGHT + timedelta(hours=6), 60)
    with pytest.raises(kilowait.InputError, match="--column start=NAME"):
        read(table("Time,End"))
    assert prices(read(table("Time,End"), columns={"start": "Time"})) == list(range(10, 90, 10))


def test_a_location_that_matches_nothing_is_said_or_refused(read):
    plain = read(f"time,price\n{at(0)},30\n{at(60)},40", location="NO1")
    assert "--location does not apply" in plain.notes[0]
    with pytest.raises(kilowait.InputError, match="only the prices of Belgien"):
        read(
            "Datum von;Datum bis;Belgien [€/MWh]\n02.01.2025 01:00;02.01.2025 02:00;8,5",
            location="Polen",
        )


def test_reserve_prices_that_are_not_sold_are_pointed_out(write, command):
    problem = {
        "slot_minutes": 60,
        "load": {"energy_kwh": 1, "max_kw": 1, "minutes": 120},
        "prices": {"kind": "known", "energy": [10, 20], "reserve": 5},
    }
    assert "are not used" in command("solve", write(problem, "p.json"))[2]
    assert command("solve", write(problem | {"reserve": "none"}, "p.json"))[2] == ""


def joined(cells):
    return ",".join(map(str, cells))


@pytest.mark.parametrize(
    ("name", "text", "minutes"),
    [
        (
            "a.csv",
            "Prices for 2 January 2025\nCreated 2025-01-01\n"
            f"Zone,{joined(f'HE{h}' for h in HOURS)}\nA,{joined(HOURS)}",
            60,
        ),
        ("20250102_report.csv", "Hour,Price\n" + "\n".join(f"{h},{h}" for h in HOURS), 60),
        (
            "a.csv",
            "Delivery day:,2025-01-02\n\nTime,Price\n"
            + "\n".join(f"{h - 1}:00,{h}" for h in HOURS),
            60,
        ),
        (
            "a.csv",
            "Date,Period,Price\n" + "\n".join(f"2025-01-02,{n},{n}" for n in range(1, 97)),
            15,
        ),
        (
            "a.csv",
            "Date,Slot,Price\n" + "\n".join(f"2025-01-02,{n},{n + 1}" for n in range(48)),
            30,
        ),
        ("a.csv", f"Date,{joined(range(1, 49))}\n2025-01-02,{joined(range(1, 49))}", 30),
        ("a.csv", "When (HE),Price\n" + "\n".join(f"2025-01-02 {h:02},{h}" for h in HOURS), 60),
        (
            "a.xml",
            "<r><unit>EUR/MWh</unit>"
            + "".join(f'<p t="{at(60 * h - 60)}">{h}</p>' for h in HOURS)
            + "</r>",
            60,
        ),
    ],
)
def test_time_is_found_wherever_it_stands(write, name, text, minutes):
    series = kilowait.read_prices(write(text, name), timezone="UTC")
    assert (series.frame["start"][0], series.minutes) == (MIDNIGHT, minutes)
    assert prices(series) == list(range(1, 1440 // minutes + 1))


def test_days_may_run_across_the_columns(read):
    text = "Hour,2025-01-02,2025-01-03\n" + "\n".join(f"{h},{h},{h + 24}" for h in HOURS)
    assert prices(read(text)) == list(range(1, 49))


def test_a_date_in_the_name_never_overrides_another(write):
    rows = "\n".join(f"{at(60 * h)},{h}" for h in range(24))
    dated = write(f"time,price\n{rows}\nAverage,11.5", "export_20250120.csv")
    assert kilowait.read_prices(dated).frame["start"][0] == MIDNIGHT
    titled = write("Prices of 2025-01-02\nHour,Price\n1,10\n24,20", "export_20250120.csv")
    with pytest.raises(kilowait.InputError, match="another in its name"):
        kilowait.read_prices(titled, timezone="UTC")


def test_a_day_that_runs_past_midnight_is_refused(read):
    rows = "\n".join(f"{(hour + 23) % 24}:00,30" for hour in range(24))
    with pytest.raises(kilowait.InputError, match=r"row 4: Time is '0:00'\. It is past midnight"):
        read(f"Prices of 2025-01-02\nTime,Price\n{rows}")


def test_home_assistant_states_keep_their_unit(read):
    attributes = {"unit": "kWh", "price_in_cents": True, "raw_today": hours(0, 10, 20)}
    state = {"entity_id": "sensor.spot", "last_changed": at(0), "attributes": attributes}
    assert prices(read([state])) == prices(read(state)) == [100, 200]


def test_each_day_has_its_own_number_of_slots(read):
    def table(*days):
        rows = (f"{day},{n},{p}" for day, values in days for n, p in enumerate(values, 1))
        return read("\n".join(["Date,Period,Price", *rows]), timezone="Europe/Berlin")

    quarters = [10 + n * n for n in range(96)]
    changing = table(("2025-09-30", HOURS), ("2025-10-01", quarters))
    assert prices(changing) == [*np.repeat(HOURS, 4), *quarters]
    padded = table(("2025-03-30", [*quarters[:8], 0, 0, 0, 0, *quarters[12:]]))
    assert prices(padded) == quarters[:8] + quarters[12:]


def test_reserve_in_blocks_has_each_direction(write):
    rows = [
        f"2025-01-02,{way}_{hour:02}_{hour + 4:02},{price + hour}"
        for way, price in (("POS", 10), ("NEG", 50))
        for hour in range(0, 24, 4)
    ]
    path = write("\n".join(["DATE_FROM,PRODUCT,TOTAL_AVERAGE_CAPACITY_PRICE_[(EUR/MW)/h]", *rows]))
    reserve = kilowait.read_reserve_prices(path)
    assert (prices(reserve.up)[:2], prices(reserve.down)[:2], reserve.up.minutes) == (
        [10, 14],
        [50, 54],
        240,
    )


def test_sheets_that_cover_the_same_time_are_locations(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "zones.xlsx") as book:
        for title, price in (("East", 10), ("West", 20)):
            sheet = book.add_worksheet(title)
            for number, row in enumerate([["time", "price"], [at(0), price], [at(60), price + 1]]):
                sheet.write_row(number, 0, row)
    assert prices(kilowait.read_prices(tmp_path / "zones.xlsx", location="west")) == [20, 21]


def test_a_made_up_spring_hour_is_left_out_and_named_but_a_real_one_is_refused(read):
    def day(at_two):
        rows = [f"2025-03-30 {h:02}:00,{at_two if h == 2 else 20 + h * h}" for h in range(24)]
        return read("\n".join(["time,price", *rows]), timezone="Europe/Oslo")

    for made_up in (0, 21, 25):
        series = day(made_up)
        assert prices(series) == [20 + h * h for h in range(24) if h != 2]
        assert "prices.csv, row 4" in series.about["Gaps"]
    with pytest.raises(kilowait.InputError, match="skipped that time"):
        day(77)


def test_a_blank_first_price_is_counted_and_named(write, command):
    _, out, _ = command("prices", write(f"time,price\n{at(0)},\n{at(60)},30\n{at(120)},40"))
    assert "Rows with no price, left out: 1" in " ".join(out.split())


@pytest.mark.parametrize("never", ["1970-01-01 00:00", "01/01/1900 00:00", "0001-01-01 00:00"])
def test_a_departure_that_stands_for_none_is_counted_and_named(write, never):
    text = (
        "Début,Fin,Énergie (kWh),Pmax (W)\n"
        "2025-01-02 08:00,2025-01-02 12:00,9,7400\n"
        f"2025-01-02 09:00,{never},5,7400"
    )
    sessions = kilowait.read_sessions(write(text), timezone="UTC")
    assert sessions.frame.select("energy_kwh", "max_kw").rows() == [(9, 7.4)]
    assert "with no departure: 1" in sessions.notes[0]
    assert "row 3" in sessions.notes[0]


def test_following_the_hint_on_cents_gives_the_right_price(read):
    text = f"time,price\n{at(0)},1.4\n{at(5)},1.4"
    assert "If 1.4 is that many cents, give --unit ct/kWh" in read(text).notes[0]
    comed = read(
        [
            {"millisUTC": "1735776600000", "price": "1.7"},
            {"millisUTC": "1735776300000", "price": "1.4"},
        ]
    )
    assert (comed.frame["start"][0], prices(comed), comed.notes) == (MIDNIGHT, [14, 17], ())


def test_semicolons_in_the_cells_of_a_comma_file_are_text(read):
    assert prices(read(f"time,price,remark\n{at(0)},30,a; b\n{at(60)},40,c; d")) == [30, 40]


def test_one_place_may_be_spelt_in_two_letter_cases(read):
    text = f"time,zone,price\n{at(0)},West,30\n{at(60)},WEST,40\n{at(0)},East,1\n{at(60)},East,2"
    assert prices(read(text, location="west")) == [30, 40]


@pytest.mark.parametrize(
    ("encoding", "titles", "place"),
    [
        ("cp932", "日時,東京エリア価格,関西エリア価格", "関西"),
        ("cp1251", "Время поставки,Цена Урал,Цена Сибирь", "Сибирь"),
        ("cp1252", "Début,Prix Genève,Prix Neuchâtel", "Neuchâtel"),
    ],
)
def test_names_are_read_in_their_own_code_page(write, encoding, titles, place):
    path = write(f"{titles}\n{at(0)},10,30\n{at(60)},20,40\n", encoding=encoding)
    assert prices(kilowait.read_prices(path, location=place)) == [30, 40]


def test_xml_cannot_define_entities(read):
    with pytest.raises(kilowait.InputError, match="DOCTYPE"):
        read('<!DOCTYPE r [<!ENTITY a "30">]><r><p t="2025-01-02">&a;</p></r>')
