"""Per-set records as frames."""

import numpy as np
import pandas as pd

from gmmjax.engine.arrays import Array, chi2_sf
from gmmjax.engine.records import SetFit, Status, reported_variance, status_labels
from gmmjax.errors import counted
from gmmjax.models.base import Names


def frame_of(fits: SetFit, names: Names, scale: float, extra: dict[str, Array] | None = None) -> pd.DataFrame:
    """A row for each set; a failed one's numbers are NaN. ``scale`` is the small-sample factor."""
    worked = fits.status == Status.OK
    restrictions = fits.size - fits.n_params
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.einsum("ii...->i...", reported_variance(fits, scale)))
    numbers = {
        "j_stat": fits.j_stat,
        "j_pval": np.where(restrictions > 0, chi2_sf(fits.j_chi2, np.maximum(restrictions, 1)), np.nan),
    }
    if fits.cragg_donald is not None:
        numbers["cragg_donald"] = fits.cragg_donald
    taken = {"moments", "size", "score", "status", *numbers, *(extra or {})}
    estimates: dict[str, np.ndarray] = {}
    for name, values, std_errors in zip(names.params, fits.params, errors, strict=True):
        estimates |= {f"{name}_estimate" if name in taken else name: values, f"{name}_se": std_errors}
    frame = pd.DataFrame(
        {"moments": moment_tuples(fits.included, names), "size": fits.size.astype(int), **(extra or {})}
    )
    numbers = {name: np.where(worked, values, np.nan) for name, values in (estimates | numbers).items()}
    return pd.concat([frame, pd.DataFrame(numbers)], axis=1).assign(status=status_labels(fits.status))


def moment_tuples(masks: Array, names: Names) -> list[tuple[str, ...]]:
    """The names in each column of ``masks`` (k, N)."""
    flat = np.array(names.moments, dtype=object)[np.nonzero(masks.T)[1]].tolist()
    ends = np.cumsum(masks.sum(0)).tolist()
    return [tuple(flat[start:end]) for start, end in zip([0, *ends], ends, strict=False)]


def failure_counts(counts: np.ndarray) -> dict[str, int]:
    """From counts by ``Status`` to those that are failures, by label."""
    return {status.label: int(counts[status]) for status in Status if status != Status.OK and counts[status]}


def failure_note(failures: dict[str, int], complete: bool = True) -> str:
    if not failures:
        return ""
    if not complete:
        return f"Some sets could not be fitted or scored ({', '.join(failures)}). They were not counted."
    kinds = ", ".join(f"{count:,} {label}" for label, count in failures.items())
    return f"{counted(sum(failures.values()), 'set')} could not be fitted or scored ({kinds})."
