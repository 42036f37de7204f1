"""A program written against any release still finds all that it used."""

import json

import pytest
from released import surface
from released.changes import breaking_changes

SNAPSHOTS = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(surface.STORED.glob("*/surface.json"))
}
# From the snapshots, so that an area cannot be dropped unnoticed.
AREAS = sorted({area for snapshot in SNAPSHOTS.values() for area in snapshot})


def test_the_first_release_has_its_snapshot():
    assert "1e7371a" in SNAPSHOTS


@pytest.mark.parametrize("area", AREAS)
def test_all_that_was_released_is_still_there(area):
    present = surface.describe(area)
    broken = [
        f"Since {release}, {change}."
        for release, snapshot in SNAPSHOTS.items()
        for change in breaking_changes(snapshot.get(area, {}), present)
    ]
    if broken:
        pytest.fail("\n".join(broken), pytrace=False)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        pytest.param({}, {"x": {"default": 1}}, id="new-and-optional"),
        pytest.param({"x": {}}, {"x": {"default": None}}, id="unpacked-keyword-made-explicit"),
        pytest.param({"x": {"required": True}}, {"x": {"default": 1}}, id="made-optional"),
        pytest.param({"x": {"choices": [1]}}, {"x": {"choices": [1, 2]}}, id="new-choice"),
        pytest.param({"x": {"maximum": 1}}, {"x": {"maximum": 2}}, id="wider-bound"),
        pytest.param({"x": {"types": ["integer"]}}, {"x": {"types": ["number"]}}, id="wider-type"),
    ],
)
def test_an_addition_passes(old, new):
    present = {"f()": new, "g()": {"y": {"required": True}}}
    assert list(breaking_changes({"f()": old}, present)) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        pytest.param({"x": {}}, {"y": {}}, id="renamed"),
        pytest.param({"x": {"default": None}}, {"x": {"default": 1}}, id="other-default"),
        pytest.param({"x": {"position": 0}}, {"x": {"position": 1}}, id="moved"),
        pytest.param({"x": {"position": 0}}, {"x": {}}, id="made-keyword-only"),
        pytest.param({}, {"x": {"required": True}}, id="new-and-required"),
        pytest.param({"x": {}}, {"x": {"required": True}}, id="made-required"),
        pytest.param({"x": {"choices": [1, 2]}}, {"x": {"choices": [1]}}, id="lost-choice"),
        pytest.param({"x": {"minimum": 0}}, {"x": {"minimum": 1}}, id="tighter-bound"),
        pytest.param({"x": {}}, {"x": {"maximum": 1}}, id="new-bound"),
    ],
)
def test_a_breaking_change_is_named(old, new):
    (change,) = breaking_changes({"f()": old}, {"f()": new})
    assert change.startswith("f(): x ")
