import json

import pytest

import kilowait
from kilowait.readers.tariffs import read_tariff

PERIOD = "[[import.periods]]\nper_kwh = 0.04\n"
FLAT = {"energyratestructure": [[{"rate": 0.1}]]}


@pytest.mark.parametrize(
    ("toml", "words"),
    [
        (
            f'{PERIOD}hours = "16:00-21:00"\n{PERIOD}hours = "20:30-06:00"\ndays = "Sun"',
            r"import: periods\[0\] and periods\[1\] both apply on Sundays in January at 20:30",
        ),
        (f'{PERIOD}days = "Mon-Fry"', r"import.periods\[0\].days: 'Fry' is not one of Mon"),
        (f'{PERIOD}months = "6-9"', r"periods\[0\].months: '6' is not one of Jan"),
        (f'{PERIOD}hours = "4pm-9pm"', r"periods\[0\].hours: .*Write it like 16:00-21:00"),
        (f'{PERIOD}hours = "16:10-21:00"', "whole quarter-hours"),
        (f'{PERIOD}hour = "16:00-21:00"', "hour is not a key here. Did you mean hours?"),
        (f'{PERIOD}hours = "24:00-00:00"', "not a range of hours"),
        ("[import]", "import has no price"),
        (
            '[[demand]]\nper_kw = 1\nhours = "16:30-21:00"\ninterval_minutes = 60\n[import]',
            "hours cuts an interval of 60 minutes",
        ),
        ("[[import.period]]", "Did you mean periods?"),
        (
            "import.per_kwh = 50",
            "import.per_kwh is 50 USD for one kWh. If that is per MWh, write 0.05",
        ),
        ("[[import.periods]]\nper_kwh = 40", r"import.periods\[0\].per_kwh is 40"),
        ("vat = 8\n[import]", "vat: 8 is not a share"),
        ("version = 2\n[import]", "upgrade kilowait"),
        ("", "import: Field required. Add that key"),
        ("[import]\n[[demand]]", r"demand\[0\]: it has no price"),
        ("[import]\n[[demand]]\nsteps = [[5, 300], [0, 110]]", "steps must rise"),
        ('[import]\n[[demand]]\nper_kw = 1\nperiod = "monthly"', "'month' or 'year'"),
    ],
)
def test_mistakes_name_their_key_and_a_remedy(tmp_path, toml, words):
    (tmp_path / "tariff.toml").write_text(f'currency = "USD"\n{toml}')
    with pytest.raises(kilowait.InputError, match=words):
        read_tariff(tmp_path / "tariff.toml")


def test_the_currency_decides_what_is_plausible_and_must_be_that_of_the_prices(tmp_path):
    (tmp_path / "tariff.toml").write_text('currency = "jpy"\nimport.per_kwh = 30', "utf-16")
    assert read_tariff(tmp_path / "tariff.toml", "JPY").buying.per_kwh.max() == 30
    with pytest.raises(kilowait.InputError, match="currency is JPY, but the prices are in EUR"):
        read_tariff(tmp_path / "tariff.toml", "EUR")


def urdb(tmp_path, document):
    (tmp_path / "record.json").write_text(json.dumps(document))
    return read_tariff(tmp_path / "record.json")


def test_what_cannot_be_modelled_in_a_urdb_record_is_named(tmp_path):
    record = {
        "energyratestructure": [[{"rate": 0.1, "adj": 0.02, "max": 500}, {"rate": 0.2}]],
        "flatdemandstructure": [[{"rate": 9}]],
        "flatdemandunit": "kVA",
        "mincharge": 30,
        "lookbackpercent": 0.8,
        "demandratchetpercentage": [0] * 12,
        "fixedchargefirstmeter": 2,
        "fixedchargeunits": "$/day",
    }
    tariff = urdb(tmp_path, {"items": [record]})
    named = {note.partition("record.json: ")[2].split()[0] for note in tariff.notes}
    assert named == {"energyratestructure", "flatdemandunit", "mincharge", "lookbackpercent"}
    assert tariff.buying.per_kwh == pytest.approx(0.12)
    assert (tariff.fixed_per_day, tariff.fixed_per_month, tariff.demand[0].per_kw) == (2, 0, 9)


def test_the_fields_of_older_urdb_records_count(tmp_path):
    older = {"usenetmetering": True, "fixedmonthlycharge": 30, "fixedchargeunits": "$/day"}
    tariff = urdb(tmp_path, FLAT | older)
    assert (tariff.selling.per_kwh.min(), tariff.fixed_per_month, tariff.fixed_per_day) == (
        0.1,
        30,
        0,
    )


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ({"items": [FLAT, FLAT]}, "holds 2 tariffs"),
        ({"items": [{"label": "a"}]}, "detail=full"),
        (7, "has no rates"),
        (FLAT | {"energyweekdayschedule": [[1] * 24] * 12}, "names a period that has no rate"),
        (FLAT | {"energyweekdayschedule": [[0] * 23] * 12}, r"energyweekdayschedule\[0\]"),
    ],
)
def test_a_damaged_urdb_record_is_explained(tmp_path, document, words):
    with pytest.raises(kilowait.InputError, match=words):
        urdb(tmp_path, document)
