"""A program written against a release keeps working: names, arguments, defaults and flags stay."""

import json
from pathlib import Path

import pytest

from tests.release.interface import REQUIRED, interface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def accepts_every_call(now, released):
    """Whether arguments ``now`` take each call that the ``released`` ones took, with the same defaults."""
    if len(now) < len(released):
        return False
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(released):
        if name not in by_name:
            return False
        new_place, new_kind, new_default = by_name.pop(name)
        same_place = (new_place, new_kind) == (place, kind)
        named = kind == "KEYWORD_ONLY" and new_kind != "POSITIONAL_ONLY"
        if not (same_place or named or kind == new_kind == "VAR_KEYWORD"):
            return False
        if default not in (REQUIRED, new_default):
            return False
    return all(default != REQUIRED or kind.startswith("VAR") for _, kind, default in by_name.values())


def still_holds(now, released):
    if isinstance(released, list):
        return isinstance(now, list) and accepts_every_call(now, released)
    if isinstance(released, dict):
        return now["switch"] == released["switch"] and released["default"] in (REQUIRED, now["default"])
    return now == released


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_default_and_flag_remains(path):
    released, now = json.loads(path.read_text(encoding="utf-8")), interface()
    assert sorted(released.keys() - now.keys()) == []
    assert {name: now[name] for name, was in released.items() if not still_holds(now[name], was)} == {}


MODEL, TOP = ["model", "POSITIONAL_OR_KEYWORD", REQUIRED], ["top", "KEYWORD_ONLY", "10"]


@pytest.mark.parametrize(
    ("now", "compatible"),
    [
        ([MODEL, ["search", "KEYWORD_ONLY", "'auto'"], TOP], True),
        ([MODEL], False),
        ([MODEL, ["top", "KEYWORD_ONLY", "5"]], False),
        ([MODEL, TOP, ["search", "KEYWORD_ONLY", REQUIRED]], False),
        ([["sets", "POSITIONAL_OR_KEYWORD", "None"], MODEL, TOP], False),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(now, compatible):
    assert accepts_every_call(now, [MODEL, TOP]) == compatible
