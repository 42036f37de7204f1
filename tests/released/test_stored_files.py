"""What users stored with a release opens whole.

Each test takes the files that match its pattern from every `tests/stored/RELEASE` folder. A file
named `*.expected.json` holds what that release gave for the file beside it.
"""

import asyncio
import json
import shutil
import sqlite3
import tomllib
from contextlib import closing
from datetime import time

import numpy as np
import pytest
from pydantic import SecretStr
from released import examples
from released.commands import run
from released.surface import STORED
from sites import running

import kilowait
from kilowait.live.config_file import read_config


def each_stored(pattern):
    paths = sorted(STORED.glob(pattern))
    assert paths, f"no stored file matches {pattern}"
    return pytest.mark.parametrize(
        "path", paths, ids=[path.relative_to(STORED).as_posix() for path in paths]
    )


def expected_of(path):
    return json.loads(path.with_suffix(".expected.json").read_text())


def assert_holds(present, stored, place, tolerance=1e-6):
    """`present` has every value of `stored`. It may have more keys."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in present, f"{place}.{key} is gone"
            assert_holds(present[key], value, f"{place}.{key}", tolerance)
    elif isinstance(stored, list):
        assert len(present) == len(stored), f"{place} has another length"
        for index, value in enumerate(stored):
            assert_holds(present[index], value, f"{place}[{index}]", tolerance)
    else:
        wanted = stored
        if isinstance(stored, float):
            wanted = pytest.approx(stored, rel=tolerance, abs=1e-9)
        assert present == wanted, f"{place} was {stored!r}, and is {present!r}"


@each_stored("**/model_*.json")
def test_a_model_keeps_its_calibration(path):
    calibration = kilowait.FittedModel.load(path).calibration.to_dicts()
    assert_holds(calibration, json.loads(path.read_text())["calibration"], "calibration")


@each_stored("*/thresholds_*_v?.json")
def test_a_threshold_table_keeps_its_fields_and_decisions(path):
    table = kilowait.Thresholds.load(path)
    for name, stored in json.loads(path.read_text()).items():
        if name not in ("format", "version"):
            assert_holds(np.asarray(getattr(table, name)).tolist(), stored, name)
    for case in expected_of(path):
        decision = table.decide(**case["given"])
        present = {name: getattr(decision, name) for name in case["decision"]}
        assert_holds(present, case["decision"], f"decide({case['given']})")


@each_stored("*/problems*.jsonl")
def test_problems_keep_their_solutions(path):
    solutions = [json.loads(line) for line in run("solve", path, "--json").splitlines()]
    # The tolerance leaves room for another grid of prices.
    assert_holds(solutions, expected_of(path), "solutions", tolerance=1e-3)


@each_stored("*/batch*.toml")
def test_each_key_of_a_batch_file_is_that_argument_of_backtest(path, tmp_path, monkeypatch):
    examples.write_inputs(tmp_path)
    runs = json.loads(run("batch", shutil.copy(path, tmp_path), "--json"))["runs"]

    document = tomllib.loads(path.read_text())
    shared = {key: value for key, value in document.items() if key not in runs}
    assert list(runs) == [key for key, value in document.items() if isinstance(value, dict)]
    monkeypatch.chdir(tmp_path)
    for name, printed in runs.items():
        keywords = {key.replace("-", "_"): x for key, x in (shared | document[name]).items()}
        direct = json.loads(kilowait.backtest(**keywords).to_json())
        del direct["notes"]  # they name the files by other paths
        assert_holds(printed, direct, name)


def as_written(setting):
    """A setting that was read, in the form that it has in the file."""
    if isinstance(setting, dict):
        return {key: as_written(value) for key, value in setting.items()}
    if isinstance(setting, list | tuple):
        return [as_written(value) for value in setting]
    if isinstance(setting, SecretStr):
        return setting.get_secret_value()
    if isinstance(setting, time):
        return setting.strftime("%H:%M")
    return setting if isinstance(setting, int | float | None) else str(setting)


@each_stored("*/settings*.toml")
def test_settings_keep_their_values(path):
    present = as_written(read_config(path).model_dump(by_alias=True))
    assert_holds(present, tomllib.loads(path.read_text()), path.stem)


@each_stored("*/service*.sql")
def test_the_service_goes_on_from_its_database(path, tmp_path):
    with closing(sqlite3.connect(tmp_path / "kilowait.db")) as database:
        database.executescript(path.read_text())
    expected = expected_of(path)

    async def ask_again():
        async with running(tmp_path, expected["now_s"], expected["chargers"]) as site:
            for request in expected["requests"]:
                answer = await site.ask(*request["route"].split(), request.get("body"))
                assert_holds(answer, request["answer"], request["route"])

    asyncio.run(ask_again())
