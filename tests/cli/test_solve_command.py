import json
import tracemalloc
from pathlib import Path

import jsonschema
import pytest

SCHEMA = json.loads((Path(__file__).parents[2] / "docs/problem.schema.json").read_text())
LOAD = {"energy_kwh": 5, "max_kw": 7, "minutes": 100}
CHAIN = {
    "kind": "chain",
    "initial": [1, 0],
    "transition": [[[1, 0], [0, 1]]],
    "energy": [[1, 2], [3, 4]],
}


@pytest.fixture
def solved(command, tmp_path):
    def run(**changes):
        path = tmp_path / "problem.json"
        path.write_text(json.dumps({"slot_minutes": 60, "load": LOAD, "prices": CHAIN} | changes))
        return command("solve", path, "--json")

    return run


@pytest.mark.parametrize(("name", "count"), [("problems", 63), ("problems_more", 30)])
def test_every_reference_problem_is_within_its_tolerance(command, shared, tmp_path, name, count):
    lines = (shared / f"cases/{name}.jsonl").read_text().splitlines()
    (path := tmp_path / "problems.jsonl").write_text("\n".join(lines))
    cases = [json.loads(line) for line in lines]
    results = [json.loads(line) for line in command("solve", path, "--json")[1].splitlines()]
    assert len(cases) == count
    for case, result in zip(cases, results, strict=True):
        jsonschema.validate(case["problem"], SCHEMA)
        assert result["expected_cost"] == pytest.approx(
            case["expected_cost"], abs=case["tolerance"]
        )


def test_the_published_schema_is_current(command):
    assert json.loads(command("solve", "--schema")[1]) == SCHEMA


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load": LOAD | {"leave_chance": [0, 5]}}, "load.leave_chance[1]"),
        ({"prices": CHAIN | {"initial": [0.5, 0.4]}}, "prices.initial sums to 0.9"),
        (
            {"prices": CHAIN | {"transition": [[[1, 0], [1, 1]]]}},
            "prices.transition[0][1] sums to 2",
        ),
        ({"prices": CHAIN | {"transition": []}}, "prices.transition holds"),
        ({"prices": CHAIN | {"energy": [[1, 2], [3]]}}, "prices.energy must hold"),
        ({"prices": CHAIN | {"energy": [[1, 2], [3, float("nan")]]}}, "prices.energy[1][1]: "),
        ({"prices": CHAIN | {"reserve": [[1, 2], [3, "x"]]}}, "prices.reserve[1][1]: "),
        ({"prices": {"kind": "normal", "mean": [1, 2], "std": [1]}}, "prices.std holds 1"),
        ({"prices": {"kind": "guess"}}, "'chain', 'normal', 'ar1'"),
        ({"load": LOAD | {"max_kw": 0}}, "load.max_kw: "),
        ({"load": LOAD | {"minutes": 121}}, "load.minutes is 121"),
        ({"reserve": "headroom"}, "prices.reserve is missing"),
        ({"reserv": "headroom"}, "reserv: Extra"),
    ],
)
def test_faults_are_refused_by_field_name(solved, changes, message):
    code, out, error = solved(**changes)
    assert (code, out) == (2, "")
    assert message in error


def test_a_week_of_five_minute_slots_is_solved(solved):
    prices = {"kind": "ar1", "mean": [30] * 2016, "std": 5, "phi": 0.9, "reserve": 3}
    week = {"energy_kwh": 60, "max_kw": 7, "minutes": 10_079}
    code, out, _ = solved(slot_minutes=5, load=week, prices=prices, reserve="headroom")
    assert code == 0
    assert 0 < json.loads(out)["expected_cost"] < 60 * 27 / 1000


def test_an_oversized_problem_is_refused_before_it_allocates(solved):
    solved()
    tracemalloc.start()
    code, _, error = solved(prices={"kind": "ar1", "mean": [30] * 9000, "std": 5, "phi": 0.9})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert code == 2
    assert "limit" in error
    assert peak < 20e6
