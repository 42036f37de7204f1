import pytest

import kilowait

PLAIN = "id,arrival,departure,energy_kwh,max_kw\n"
ROW = "a,2025-01-20T18:00:00+01:00,2025-01-21T07:30:00+01:00,12.5,7.4\n"


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "cars.csv").write_text(text)
        return kilowait.read_sessions(
            tmp_path / "cars.csv", **{"timezone": "Europe/Oslo"} | options
        )

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        "Start;End;Energy (Wh)\n20.01.2025 18:00;21.01.2025 07:30;12500",
        "Start Date,Charging Time (hh:mm:ss),Total Duration (hh:mm:ss),Energy (kWh),Fee\n"
        "1/20/2025 6:00 PM,2:00:00,13:30:00,12.5,3",
        "plugin_time;connection_time_h;energy\n2025-01-20 18:00;13,5;12,5",
        "Started,Duration,Energy,Power (W)\n2025-01-20 18:00,13h 30m,12.5 kWh,7400",
        "Date,Start time,End time,kWh\n20 Jan 2025,18:00,07:30,12.5",
        "StartDate,StartTime,EndDate,EndTime,Energy\n2025-01-20,18:00,2025-01-21,07:30,12500",
        '{"_items": [{"connectionTime": "Mon, 20 Jan 2025 17:00:00 GMT", "kWhRequested": 30, '
        '"doneChargingTime": "Mon, 20 Jan 2025 19:00:00 GMT", "kWhDelivered": 12.5, '
        '"disconnectTime": "Tue, 21 Jan 2025 06:30:00 GMT"}]}',
        "Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)\n"
        "1/20/2025 9:00,PST,1/21/2025 6:30,UTC,12.5",
        "Start,End,Connected time,Start kWh,End kWh,Total kWh,Power Factor\n"
        "2025-01-20 18:00,2025-01-21 07:30,13:30:00,100,112.5,12.5,0.98",
        "Start,Charge end time,Total duration (h),Energy charge ($),kWh\n"
        "2025-01-20 18:00,2025-01-20 20:00,13.5,4,12.5",
        "2025-01-20 18:00,2025-01-21 07:30,12.5",
        "Report\n\nbegin\tstop\tenergy_kwh\n1737392400\t1737441000\t12.5\nTotal\t\t12.5",
    ],
)
def test_the_same_session_in_other_forms(read, text):
    assert read(text, max_kw=7.4).frame.drop("id").equals(read(PLAIN + ROW).frame.drop("id"))


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("b,2025-01-20T18:00Z,NA,5,7\n", "no departure"),
        ("b,2025-01-20T18:00Z,2025-01-20T18:00Z,5,7\n", "no duration"),
        ("b,2025-01-20T18:00Z,2025-01-20T19:00Z,,7\n", "no energy"),
        ("b,2025-01-20T18:00Z,2025-01-20T19:00Z,0,7\n", "no energy"),
        (ROW, "repeat another"),
    ],
)
def test_unusable_rows_are_counted_or_refused(read, row, reason):
    sessions = read(PLAIN + ROW + row)
    assert len(sessions) == 1
    assert f"{reason}: 1 " in sessions.notes[0]
    with pytest.raises(kilowait.InputError, match=f"row 3.*{reason}"):
        read(PLAIN + ROW + row, strict=True)


def test_a_stay_across_the_repeated_hour(read):
    sessions = read("start,end,kwh\n2024-10-27 02:40,2024-10-27 02:10,1", max_kw=7)
    assert sessions.departure_s - sessions.arrival_s == 30 * 60


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("start,end,kwh\n2025-01-20 18:00,2025-01-21 07:30,1", "--max-kw"),
        ("start,duration,kwh,kw\n2025-01-20 18:00,90,1,7", "--duration-unit"),
        ("start,end,energy,kw\n2025-01-20 18:00,2025-01-21 07:30,800,7", "--energy-unit"),
        ("start,end,kwh,kw\n03/04/2025 18:00,03/04/2025 19:00,1,7", "--date-order"),
        ("a,b,kwh,kw\n2025-01-20 18:00,2025-01-21 07:30,1,7", "--column arrival=NAME"),
    ],
)
def test_doubts_name_the_option_that_settles_them(read, text, words):
    with pytest.raises(kilowait.InputError, match=words):
        read(text)


def test_statements_and_users_are_read_and_never_taken_for_the_departure(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "Requested departure,Start,End,kWh,kW,User ID\n"
        "2025-03-04 07:00,2025-03-03 18:00,2025-03-04 06:10,9,7,007\n"
        ",2025-03-04 18:00,2025-03-05 06:10,9,7,\n"
        "1970-01-01 00:00,2025-03-05 18:00,2025-03-06 06:10,9,7,8\n"
        "unknown,2025-03-06 18:00,2025-03-07 06:10,9,7,8\n"
    )
    sessions = kilowait.read_sessions(path, timezone="UTC")
    frame = sessions.frame_with_drivers
    assert frame["departure"].dt.hour().to_list() == [6, 6, 6, 6]
    assert frame["stated_departure"].dt.hour().to_list() == [7, None, None, None]
    assert frame["user"].to_list() == ["007", None, "8", "8"]
    assert "count as none: 2" in sessions.notes[0]


def test_a_stated_time_of_day_is_the_next_such_time(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "arrival,departure,stated_departure,energy_kwh,max_kw\n"
        "2025-03-03 18:00,2025-03-04 06:10,07:00,9,7\n"
        "2025-03-04 08:00,2025-03-04 16:10,17:30,9,7\n"
    )
    stated = kilowait.read_sessions(path, timezone="UTC").frame_with_drivers["stated_departure"]
    assert stated.dt.strftime("%d %H:%M").to_list() == ["04 07:00", "04 17:30"]


@pytest.mark.parametrize(
    "titles",
    ["Intended arrival,Intended departure,Note", "Arrival,Scheduled departure,Charging end"],
)
def test_a_plan_of_shifts_keeps_its_departure(tmp_path, titles):
    (path := tmp_path / "log.csv").write_text(
        f"{titles},kWh,kW\n2025-03-03 18:00,2025-03-04 07:00,2025-03-03 20:00,9,7\n"
    )
    assert kilowait.read_sessions(path, timezone="UTC").frame["departure"].dt.hour().item() == 7
