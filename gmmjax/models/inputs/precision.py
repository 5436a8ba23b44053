"""Collinearity that rounding hides in data stored in single precision, which is Stata's default."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gmmjax.engine.arrays import Array
from gmmjax.models.inputs.collinearity import triangle_of
from gmmjax.models.inputs.columns import NamedColumns

#: The relative error of a value after a few operations in single precision.
SINGLE = 3 * float(np.finfo(np.float32).eps)
#: Below this, single precision holds every whole number exactly.
LARGEST_EXACT_SINGLE = 2**24
_SAMPLE = 500
#: What is left of an exactly dependent column in double precision, as a share of its length.
_EXACT = 1e-12
#: An expression that rounding moves by more than this share of its size has jumped, as x == 0.1 does.
_JUMP = 0.01


def was_single(values: np.ndarray) -> bool:
    """Whether the values were once rounded to single precision, even if since widened or saved as text."""
    sample = values[:: max(len(values) // _SAMPLE, 1)]
    sample = sample[np.abs(sample) < np.finfo(np.float32).max]
    single = sample.astype(np.float32)
    is_whole = sample == np.round(sample)
    if (single == sample).all():
        # Counts, dummies and halves are exact. Rounded values use the last of the 24 bits too.
        may_be_rounded = ~is_whole | (np.abs(sample) > LARGEST_EXACT_SINGLE)
        return bool((single[may_be_rounded].view(np.uint32) & 0b111).any())
    if is_whole.all() or np.ptp(sample) < 100 * SINGLE * np.abs(sample).max():
        return False

    def prints_as_sample(source: np.ndarray, digits: int) -> bool:
        return all(
            float(f"{a:.{digits}g}") == b for a, b in zip(source.tolist(), sample.tolist(), strict=True)
        )

    # Text holds a single's own 7 to 9 digits, or those of its widened value cut short, as by Excel.
    if prints_as_sample(sample, 9):
        return not prints_as_sample(sample, 6)
    return any(prints_as_sample(single, digits) for digits in range(10, 17))


def rounded_again(series: pd.Series) -> pd.Series | None:
    """The column with fresh errors of the size that it has, or ``None`` if it was never rounded."""
    if series.dtype.kind != "f" or not was_single(values := series.to_numpy(float, na_value=np.nan)):
        return None
    # Equal values are rounded alike, so groups of them stay together.
    codes, distinct = pd.factorize(values)
    errors = SINGLE * np.random.default_rng(0).standard_normal(len(distinct))
    return pd.Series(values * (1 + errors[codes]), series.index, name=series.name)


def share_moved(values: np.ndarray, again: np.ndarray) -> float:
    """How far rounding the inputs again moves a typical value, relative to the size of the values."""
    known = np.isfinite(values) & np.isfinite(again)
    if not values[known].any():
        return 0.0
    share = float(np.median(np.abs(again - values)[known]) / np.sqrt(np.mean(values[known] ** 2)))
    return share if share < _JUMP else 0.0


def relative_errors(
    blocks: Sequence[NamedColumns],
    frame: pd.DataFrame | None = None,
    magnified: Mapping[str, float] | None = None,
) -> dict[str, float]:
    """Each column's rounding error as a share of its length. A formula made the blocks from ``frame``.

    ``magnified`` has that share for the formula's expressions. One such as ``diff(x)`` or ``center(x)`` is
    much shorter than x, yet keeps all of its error.
    """
    single = {
        name: was_single(values)
        for block in blocks
        for name, values in zip(block.names, block.values.T, strict=True)
    }
    expressions = [] if frame is None else [name for name in single if name not in frame.columns]
    for label, series in frame.items() if frame is not None and expressions else ():
        if series.dtype.kind != "f" or not (near := [name for name in expressions if str(label) in name]):
            continue
        made = [name for name in near if re.search(rf"(?<!\w){re.escape(str(label))}(?!\w)", name)]
        if made and was_single(series.to_numpy(float, na_value=np.nan)):
            # log(x) inherits the error of x. But x and its powers share one error, which cancels.
            uses = made + [label] * (label in single)
            single |= dict.fromkeys(uses, len(uses) == 1)
    shares = {name: SINGLE * is_single for name, is_single in single.items()}
    for text, share in (magnified or {}).items():
        for name in expressions:
            if single[name] and f":{text}:" in f":{name}:":
                shares[name] = max(shares[name], share)
    return shares


def restore_dependence(controls: NamedColumns, block: NamedColumns, errors: Mapping[str, float]) -> None:
    """Make exact, in place, each dependence among the columns that holds up to their rounding errors.

    Every later check then finds what it would have found in double precision. Left alone, the rounding
    error would act as one more regressor or instrument. ``errors`` has its length in each column.
    """
    from scipy.linalg import qr_delete, solve_triangular

    noise = np.array([errors[name] for name in (*controls.names, *block.names)])
    if not noise.any() or _is_far_from_dependent(controls.values, block.values, noise):
        return
    columns = [*controls.values.T, *block.values.T]
    triangle = triangle_of(controls.values, block.values)
    basis: list[int] = []
    for j, values in enumerate(columns):
        at = len(basis)
        earlier, own, left = triangle[:at, :at], triangle[:at, at], abs(triangle[at, at])
        loadings = solve_triangular(earlier, own, check_finite=False) if at else own
        allowed = np.hypot(noise[j], np.linalg.norm(loadings * noise[basis]))
        if left > _EXACT * np.linalg.norm(triangle[:, at]):
            if left > allowed:
                basis.append(j)
                continue
            # Only the columns that matter take part, so that any set which holds them all is singular.
            needed = np.abs(loadings) > allowed * np.linalg.norm(np.linalg.inv(earlier), axis=1)
            exact = np.linalg.lstsq(earlier[:, needed], own)[0]
            if np.linalg.norm(own - earlier[:, needed] @ exact) > allowed:
                needed[:], exact = True, loadings
            values[:] = sum(
                weight * columns[i] for weight, i in zip(exact, np.compress(needed, basis), strict=True)
            )
        if j + 1 < len(columns):
            triangle = qr_delete(np.eye(len(triangle)), triangle, at, which="col")[1]


def _is_far_from_dependent(controls: Array, block: Array, noise: np.ndarray) -> bool:
    """Cross-products are much quicker than QR, and settle all but nearly collinear data."""
    cross = controls.T @ block
    gram = np.block([[controls.T @ controls, cross], [cross.T, block.T @ block]])
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(gram))
    except np.linalg.LinAlgError:
        return False
    return bool(np.linalg.norm(inverse * noise, axis=1).max() < 0.01)
