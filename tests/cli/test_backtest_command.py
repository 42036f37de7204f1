import json

import pytest

import kilowait

HEADER = "id,arrival,departure,energy_kwh,max_kw\n"
GOOD = "a,2025-06-02T18:00:00-05:00,2025-06-03T07:00:00-05:00,20,7\n"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    return {p.stem.removeprefix("simulated_"): p for p in kilowait.sample_data().write(folder)}


@pytest.mark.parametrize(
    ("site", "options"),
    [
        (
            "flats",
            "--sessions simulated_sessions.csv --reserve-prices simulated_reserve_prices.csv",
        ),
        (
            "depot",
            "--fleet simulated_fleet.toml --tariff invented_tariff.toml --policy optimal "
            "--start 2025-06-01 --end 2025-06-30",
        ),
    ],
)
def test_the_demo_says_it_is_simulated_and_its_files_give_the_same_result(
    command, tmp_path, monkeypatch, site, options
):
    monkeypatch.chdir(tmp_path)
    code, table, _ = command("demo", "--site", site, "--samples", ".")
    assert code == 0
    assert table.startswith("Simulated")
    market = "--prices simulated_prices.csv --day-ahead simulated_day_ahead.csv"
    _, out, _ = command(
        "backtest", *f"{market} {options} --timezone America/Chicago --json".split()
    )
    policies = json.loads(out)["policies"]
    assert len(policies) >= 3
    for name, totals in policies.items():
        row = next(line for line in table.splitlines() if line.split()[-1:] == [name])
        assert f" {totals['cost']:,.{0 if site == 'depot' else 2}f} " in row


@pytest.mark.parametrize(
    ("text", "words"),
    [
        pytest.param(None, ["no such file", "Check the path"], id="missing-file"),
        pytest.param(HEADER, ["no rows"], id="empty"),
        pytest.param(HEADER.replace("departure", "x") + GOOD, ["departure"], id="missing-column"),
        pytest.param(
            HEADER + GOOD + GOOD.replace("06-03", "06-01"),
            ["row 3", "after the arrival"],
            id="leaves-before-it-arrives",
        ),
        pytest.param(HEADER + GOOD.replace(",20,", ",NaN,"), ["row 2", "finite"], id="nan"),
        pytest.param(
            HEADER + GOOD + GOOD.replace("2025", "2031"),
            ["row 3", "--end"],
            id="outside-the-prices",
        ),
        pytest.param(
            HEADER + GOOD.replace("06-0", "04-0"), ["row 2", "history"], id="too-little-history"
        ),
    ],
)
def test_bad_sessions_exit_with_the_file_the_row_and_the_remedy(
    command, files, tmp_path, text, words
):
    path = tmp_path / "cars.csv"
    if text is not None:
        path.write_text(text)
    code, out, error = command(
        "backtest", "--prices", files["prices"], "--sessions", path, "--json"
    )
    assert (code, out) == (2, "")
    for word in ["cars.csv", *words]:
        assert word in error


def test_a_nan_price_is_refused_with_its_row(command, files, tmp_path):
    lines = files["prices"].read_text().splitlines()
    lines[40] = lines[40].split(",")[0] + ",NaN"
    path = tmp_path / "holed.csv"
    path.write_text("\n".join(lines))
    code, _, error = command("backtest", "--prices", path, "--sessions", files["sessions"])
    assert code == 2
    assert "holed.csv, row 41" in error
