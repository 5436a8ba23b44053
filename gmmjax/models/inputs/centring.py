"""Powers of a variable far from 0, such as the calendar year, which rounding makes look collinear."""

from collections.abc import Iterable

import numpy as np

from gmmjax.errors import InputError, quoted
from gmmjax.models.inputs.collinearity import triangle_of

#: A column is far from 0 if its range is less than this share of its largest value.
_NARROW = 0.5
#: Less of a column's variation than this, beside another's, shows it to be that column in other units.
_SAME_LINE = 1e-9


def require_centred(columns: Iterable[tuple[str, np.ndarray]], least_left: float) -> None:
    """Refuse three or more functions of one variable that, with a constant, are dependent to ``least_left``.

    They are not truly dependent, so leaving one out would change the model.
    """
    narrow = [(name, v) for name, v in columns if 0 < np.ptp(v) < _NARROW * np.abs(v).max()]
    while len(narrow) >= 3:
        (name, first), *others = narrow
        order = np.argsort(first)
        family = {name: first} | {name: v for name, v in others if _is_curve_of(first, v, order)}
        narrow = [pair for pair in others if pair[0] not in family]
        if not 3 <= len(family) < len(np.unique(first)):
            continue
        triangle = triangle_of(np.column_stack([np.ones(len(first)), *family.values()]))
        unit = triangle / np.linalg.norm(triangle, axis=0)
        constant_last = triangle_of(np.roll(unit, -1, axis=1))
        if min(np.abs(np.diag(unit)).min(), abs(constant_last[-1, -1])) <= least_left:
            raise InputError(
                f"{quoted(family)} are so far from 0 that rounding cannot tell them apart. Centre the "
                "variable before taking its powers, as in I((year - 2000)**4), or write poly(year, 4)."
            )


def _is_curve_of(base: np.ndarray, values: np.ndarray, order: np.ndarray) -> bool:
    steps = np.diff(values[order])
    if not ((steps >= 0).all() or (steps <= 0).all()):
        return False
    base, values = base - base.mean(), values - values.mean()
    left = values - base * (base @ values) / (base @ base)
    return bool(np.linalg.norm(left) > _SAME_LINE * np.linalg.norm(values))
