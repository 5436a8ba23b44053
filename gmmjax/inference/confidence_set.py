"""A confidence set for one parameter, of any shape."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from gmmjax.choices.validation import probability
from gmmjax.errors import InputError


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of one parameter that a test accepts: a union of closed intervals.

    With weak instruments the set may be unbounded. An empty Anderson-Rubin set rejects the model.

    Attributes
    ----------
    intervals
        Disjoint ``(lower, upper)`` pairs from left to right; an end may be infinite.
    level
        The coverage.
    param, test
        The names of the parameter and of the test that was inverted.

    Examples
    --------
    >>> found = ConfidenceSet([(-math.inf, -0.68), (0.052, math.inf)], param="educ", test="Anderson-Rubin")
    >>> found
    95% Anderson-Rubin set for educ: (-inf, -0.68] U [0.052, inf)
    >>> 0 in found, found.shape, found.width
    (False, 'two rays', inf)
    """

    intervals: Sequence[tuple[float, float]]
    _: KW_ONLY
    level: float = 0.95
    param: str = ""
    test: str = ""

    def __post_init__(self) -> None:
        probability("level", self.level)
        object.__setattr__(self, "intervals", _merged(self.intervals))

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether the test rejects every value."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether no end is infinite. The empty set is bounded."""
        return self.width < math.inf

    @property
    def width(self) -> float:
        """The total length of the intervals: 0 if the set is empty, infinite if it is unbounded."""
        return math.fsum(upper - lower for lower, upper in self.intervals)

    @property
    def lower(self) -> float:
        """The lowest end; NaN if the set is empty."""
        return self.intervals[0][0] if self.intervals else math.nan

    @property
    def upper(self) -> float:
        """The highest end; NaN if the set is empty."""
        return self.intervals[-1][1] if self.intervals else math.nan

    @property
    def shape(self) -> str:
        """``"empty"``, ``"interval"``, ``"ray"``, ``"whole line"``, ``"two rays"`` or ``"union"``."""
        open_ends = math.isinf(self.lower) + math.isinf(self.upper)
        if len(self.intervals) == 1:
            return ("interval", "ray", "whole line")[open_ends]
        return "empty" if self.is_empty else "two rays" if len(self.intervals) == open_ends == 2 else "union"

    def to_frame(self) -> pd.DataFrame:
        """A row for each interval, with the columns ``lower`` and ``upper``."""
        return pd.DataFrame(list(self.intervals), columns=["lower", "upper"], dtype=float)

    @property
    def _outcome(self) -> str:
        """The set without its name, as summaries print it, with enough digits to tell its ends apart."""
        ends = {end for pair in self.intervals for end in pair}
        digits = next((d for d in range(4, 16) if len({f"{end:.{d - 1}g}" for end in ends}) == len(ends)), 16)
        pieces = (
            f"{'(' if math.isinf(lower) else '['}{lower:z.{digits}g}, "
            f"{upper:z.{digits}g}{')' if math.isinf(upper) else ']'}"
            for lower, upper in self.intervals
        )
        return " U ".join(pieces) or "empty"

    def __repr__(self) -> str:
        subject = f" for {self.param}" if self.param else ""
        return f"{100 * self.level:g}% {self.test or 'confidence'} set{subject}: {self._outcome}"


def _merged(intervals: Iterable[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    try:
        pairs = sorted((float(lower), float(upper)) for lower, upper in intervals)
    except (TypeError, ValueError):
        raise InputError(f"intervals must be a list of (lower, upper) pairs, not {intervals!r}.") from None
    merged: list[tuple[float, float]] = []
    for lower, upper in pairs:
        if not upper - lower >= 0:
            raise InputError(f"({lower}, {upper}) is not an interval. Give the lower end first.")
        if merged and lower <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(upper, merged[-1][1]))
        else:
            merged.append((lower, upper))
    return tuple(merged)
