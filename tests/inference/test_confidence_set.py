from math import inf, isnan, nan

import pytest

import gmmjax as gj


@pytest.mark.parametrize(
    ("intervals", "shape", "width", "text"),
    [
        ([], "empty", 0, "empty"),
        ([(1, 3.5)], "interval", 2.5, "[1, 3.5]"),
        ([(1, inf)], "ray", inf, "[1, inf)"),
        ([(-inf, 2), (1, inf)], "whole line", inf, "(-inf, inf)"),
        ([(1, inf), (-inf, -2)], "two rays", inf, "(-inf, -2] U [1, inf)"),
        ([(4, 6), (0, 1), (1, 2), (4.5, 5)], "union", 4, "[0, 2] U [4, 6]"),
        ([(2020.001, 2020.003)], "interval", 0.002, "[2020.001, 2020.003]"),
    ],
)
def test_each_shape(intervals, shape, width, text):
    found = gj.ConfidenceSet(intervals, level=0.9, param="b", test="AR")
    assert (found.shape, found.width, str(found)) == (
        shape,
        pytest.approx(width),
        f"90% AR set for b: {text}",
    )
    assert (found.is_empty, found.is_bounded) == (width == 0, width < inf)
    assert len(found.to_frame()) == text.count(",")


def test_membership_and_ends():
    found = gj.ConfidenceSet([(-inf, -2), (0, 1)])
    assert [value in found for value in (-1e300, -2, -1, 1, 1.01, nan)] == [
        True,
        True,
        False,
        True,
        False,
        False,
    ]
    assert (found.lower, found.upper) == (-inf, 1)
    assert isnan(gj.ConfidenceSet([]).lower)


@pytest.mark.parametrize("intervals", [(0, 1), [(2, 1)], [(nan, 1)], [(inf, inf)], [(1, 2, 3)]])
def test_what_is_not_a_list_of_intervals_is_refused(intervals):
    with pytest.raises(gj.InputError, match="interval"):
        gj.ConfidenceSet(intervals)
