"""Results in pandas and in a notebook, and what `help` shows."""

import inspect
import pydoc
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from fleets import fleet

import kilowait
from kilowait.readers.batch import Run


@pytest.fixture(scope="module")
def result(run):
    return run(fleet(np.random.default_rng(0)), sweep_limits=[20])


def test_every_table_converts_to_pandas_with_what_a_plain_install_has(result):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert {"pandas", "pyarrow"} <= {re.match(r"\w+", d)[0] for d in project["dependencies"]}
    tables = [result.summary, result.sessions, result.load, result.sizing]
    for table in [*tables, result.schedule("optimal")]:
        assert table.to_pandas().shape == table.shape
    assert str(result.load.to_pandas()["start"].dt.tz) == "America/Chicago"


def test_a_backtest_shows_as_a_table(result):
    html = result._repr_html_()
    assert html.count("<tr>") == len(result.policies)
    assert f"{result.policies['optimal'].cost:.2f}" in html


def test_a_printed_backtest_shows_shortfalls_and_notes(run):
    result = run(fleet(np.random.default_rng(0)), efficiency=0.3, policies=[])
    assert f"{result.policies['immediate'].shortfall_kwh:.2f}" in repr(result)
    assert result.notes[-1] in repr(result)


def test_users_text_stays_text_in_a_notebook():
    sessions = fleet(np.random.default_rng(0), count=1).with_columns(id=np.array(["<script>"]))
    assert "<script>" not in kilowait.read_sessions(sessions)._repr_html_()


def test_help_shows_and_explains_every_keyword_of_backtest():
    shown = pydoc.plain(pydoc.render_doc(kilowait.backtest))
    options = (kilowait.MarketOptions, kilowait.SessionOptions, kilowait.SiteOptions)
    for keyword in {keyword for group in options for keyword in group.__annotations__}:
        assert f"{keyword}:" in shown
    explained = re.findall(r"\w+", kilowait.backtest.__doc__)
    assert set(inspect.signature(kilowait.backtest).parameters) <= set(explained)


def test_a_batch_file_takes_every_keyword_of_backtest():
    keywords = set(inspect.signature(kilowait.backtest).parameters)
    assert set(Run.model_fields) == keywords - {"scheduler", "progress"}
