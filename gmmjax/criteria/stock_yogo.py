"""Stock and Yogo's (2005) critical values for the Cragg-Donald F."""

import csv
import functools
import math
from importlib.resources import files

from gmmjax.choices.validation import one_of, probability, whole_number
from gmmjax.errors import InputError, counted

TESTS = {"size": "tsls_size", "bias": "tsls_bias", "liml_size": "liml_size"}


def stock_yogo(n_instruments: int, n_endog: int = 1, *, test: str = "size", tolerance: float = 0.10) -> float:
    """The 5% critical value above which the Cragg-Donald F rejects that the instruments are weak.

    Parameters
    ----------
    n_instruments, n_endog
        The numbers of excluded instruments and of endogenous regressors.
    test
        What "weak" means. ``"size"``: a 5% Wald test on 2SLS may reject more often than ``tolerance``.
        ``"liml_size"``: the same for LIML. ``"bias"``: the bias of 2SLS may exceed ``tolerance`` times OLS's.
    tolerance
        0.10, 0.15, 0.20 or 0.25 for a size; 0.05, 0.10, 0.20 or 0.30 for the bias.

    Examples
    --------
    >>> stock_yogo(3)
    22.3
    """
    one_of("test", test, TESTS)
    k, p = whole_number("n_instruments", n_instruments), whole_number("n_endog", n_endog)
    value = critical_value(k, p, test, probability("tolerance", tolerance))
    if not math.isnan(value):
        return value
    cells = [cell[1:] for cell in _table() if cell[0] == TESTS[test]]
    tolerances = sorted({cell[2] for cell in cells})
    if round(tolerance, 6) not in tolerances:
        raise InputError(
            f"Stock and Yogo's {test} table has no tolerance {tolerance}. Use one of {tolerances}."
        )
    counts = [cell[0] for cell in cells if cell[1] == p]
    covered = (
        f"{min(counts)} to {max(counts)} instruments"
        if counts
        else f"at most {max(c[1] for c in cells)} regressors"
    )
    raise InputError(
        f"Stock and Yogo's {test} table has no value for {counted(k, 'instrument')} and "
        f"{counted(p, 'endogenous regressor')}: it covers {covered}. Try another test, or do without."
    )


def critical_value(n_instruments: int, n_endog: int, test: str, tolerance: float) -> float:
    """NaN where the table has no entry."""
    return _table().get((TESTS[test], n_instruments, n_endog, round(tolerance, 6)), math.nan)


@functools.cache
def _table() -> dict[tuple[str, int, int, float], float]:
    rows = csv.DictReader((files("gmmjax.data") / "stock_yogo.csv").read_text().splitlines())
    return {
        (row["test"], int(row["n_instruments"]), int(row["n_endog"]), float(row["tolerance"])): float(
            row["critical_value"]
        )
        for row in rows
    }
