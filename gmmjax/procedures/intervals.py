"""From what a user may pass as a procedure's intervals to their objects."""

from collections.abc import Callable
from typing import Any

from gmmjax.choices.validation import resolve
from gmmjax.inference.interval import Interval, Wald
from gmmjax.inference.post_selection.bias_aware import BiasAware
from gmmjax.inference.post_selection.simulated import SIMULATED
from gmmjax.inference.weak_iv.in_studies import AndersonRubin

INTERVALS: dict[str, Callable[[], Interval]] = {
    "wald": Wald,
    "anderson_rubin": AndersonRubin,
    "bias_aware": BiasAware,
    **SIMULATED,
}


def as_intervals(value: Any) -> tuple[Interval, ...]:
    listed = value if isinstance(value, list | tuple) else () if value is None else (value,)
    return tuple(resolve("interval", item, Interval, INTERVALS) for item in listed)
