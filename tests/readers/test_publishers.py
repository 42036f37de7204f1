import io
import json
from datetime import datetime

import polars as pl
import pytest

import kilowait


def check_reserve(folder, case):
    given = dict(zip(case["args"][::2], case["args"][1::2], strict=True))
    columns = dict([given["--column"].split("=")]) if "--column" in given else None
    reserve = kilowait.read_reserve_prices(
        folder / case["file"], timezone=given.get("--timezone"), columns=columns
    )
    for series, mean in ((reserve.up, case["mean"]), (reserve.down, case["mean_down"])):
        assert series.frame["start"][0] == datetime.fromisoformat(case["first"]), case
        assert (len(series.frame), series.minutes) == (case["rows"], case["minutes"]), case
        assert series.frame["price"].mean() == pytest.approx(mean, abs=5e-4), case


@pytest.mark.parametrize("cases", ["expected.json", "expected_more.json"])
def test_every_published_sample_is_read_as_stated(shared, command, cases):
    folder = shared / "data/formats"
    for case in json.loads((folder / cases).read_text()):
        if case["command"] == "reserve":
            check_reserve(folder, case)
            continue
        code, out, error = command(case["command"], folder / case["file"], *case["args"], "--csv")
        assert code == 0, error
        rows = pl.read_csv(io.StringIO(out), try_parse_dates=True, infer_schema_length=None)
        assert len(rows) == case["rows"], case
        first = datetime.fromisoformat(case["first"])
        if case["command"] == "sessions":
            assert rows["arrival"].min() == first, case
            assert rows["energy_kwh"].sum() == pytest.approx(case["total_kwh"], abs=0.005), case
        else:
            assert rows["start"][0] == first, case
            assert set(rows["start"].diff().dt.total_minutes()[1:]) == {case["minutes"]}, case
            assert rows["price"].mean() == pytest.approx(case["mean"], abs=5e-4), case


# Each holds the prices 10 and 20 per MWh, from 2025-01-02 00:00 UTC.
@pytest.mark.parametrize(
    ("layout", "currency", "location", "text"),
    [
        ("ERCOT", "USD", "regup", "DeliveryDate,HourEnding,AncillaryType,MCPC,DSTFlag\n"
         "01/01/2025,19:00,REGUP,10,N\n01/01/2025,19:00,RRS,3,N\n01/01/2025,20:00,REGUP,20,N"),
        ("PJM", "USD", None, "datetime_beginning_ept,pnode_name,total_lmp_da,row_is_current\n"
         "1/1/2025 7:00:00 PM,A,99,False\n1/1/2025 7:00:00 PM,A,10,True\n"
         "1/1/2025 8:00:00 PM,A,20,True"),
        ("NYISO", "USD", None, "Time Stamp,Name,PTID,LBMP ($/MWHr)\n"
         "01/01/2025 19:00,WEST,61752,10\n01/01/2025 20:00,WEST,61752,20"),
        ("NYISO", "USD", None, "Time Stamp,Name,PTID,LBMP ($/MWHr)\n"
         "01/01/2025 19:05:00,WEST,61752,10\n01/01/2025 19:10:00,WEST,61752,20"),
        ("AEMO", "AUD", None, "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n"
         "VIC1,2025/01/02 10:30:00,4000,10,TRADE\nVIC1,2025/01/02 11:00:00,4000,20,TRADE"),
        ("ENTSO-E", "EUR", None, "MTU (UTC),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday\n"
         "02/01/2025 00:00:00 - 02/01/2025 00:15:00,BZN|NL,Without Sequence,10,\n"
         "02/01/2025 00:15:00 - 02/01/2025 00:30:00,BZN|NL,Without Sequence,20,"),
        ("SMARD", "EUR", "Belgium", "Start date;End date;Austria [€/MWh] Original resolutions;"
         "Belgium [€/MWh] Original resolutions\nJan 2, 2025 1:00 AM;Jan 2, 2025 2:00 AM;5.5;10.00\n"
         "Jan 2, 2025 2:00 AM;Jan 2, 2025 3:00 AM;1,005.50;20.00"),
        ("Nord Pool", "NOK", "NO1", "Delivery Start (CET);Delivery End (CET);NO1 Price (NOK);"
         "NO2 Price (NOK)\n02.01.2025 01:00:00;02.01.2025 02:00:00;10.00;1\n"
         "02.01.2025 02:00:00;02.01.2025 03:00:00;20.00;1"),
        ("Nord Pool", "DKK", "DK1", "Elspot Prices in DKK/MWh;;;\nLast updated 31-12-2025;;;\n"
         ";Hours;SYS;DK1\n02-01-2025;01 - 02;1,5;10,0\n02-01-2025;02 - 03;1,5;20,0"),
        ("Nord Pool", "EUR", "EE", json.dumps({"currency": "EUR", "multiAreaEntries": [
            {"deliveryStart": f"2025-01-02T0{h}:00:00Z", "entryPerArea": {"EE": p, "FI": 1}}
            for h, p in enumerate([10, 20])]})),
        ("Octopus Agile", "GBP", None, json.dumps({"count": 2, "results": [
            {"value_exc_vat": 0.5, "value_inc_vat": p, "valid_from": f"2025-01-02T00:{m}:00Z"}
            for m, p in [("30", 2.0), ("00", 1.0)]]})),
        ("general", "EUR", None, "Date,Hour,Cost (EUR/kWh),Load\n2025-01-02,0,0.01,900\n"
         "2025-01-02,1,0.02,800"),
        ("general", None, None,
         json.dumps({"unix_seconds": [1735776000, 1735779600], "price": [10, 20]})),
        ("general", None, None,
         "Day," + ",".join(f"HE{h}" for h in range(1, 25)) + "\n2025-01-02,10,20"),
    ],
)  # fmt: skip
def test_other_layouts(tmp_path, layout, currency, location, text):
    (tmp_path / "prices").write_text(text)
    series = kilowait.read_prices(tmp_path / "prices", location=location, timezone="UTC")
    assert (series.about["Layout"], series.currency) == (layout, currency)
    assert series.frame["start"][0].isoformat() == "2025-01-02T00:00:00+00:00"
    assert series.frame["price"].to_list() == [10, 20]
