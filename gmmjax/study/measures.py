"""Performance measures and their Monte Carlo errors, from the results of the replications."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gmmjax.engine.records import Status
from gmmjax.study.experiment import FIELDS
from gmmjax.study.runner import Replications

_Z = 1.959964


class Estimated(NamedTuple):
    point: int
    procedure: str
    measure: str
    #: The parameter or the moment that the figure is about, or "".
    parameter: str
    value: float
    mc_se: float


class Frequency(NamedTuple):
    point: int
    procedure: str
    selected: tuple[str, ...]
    value: float
    mc_se: float


def mean_of(values: np.ndarray) -> tuple[float, float]:
    if not len(values):
        return np.nan, np.nan
    mean = values.mean()
    if values.dtype == bool:
        return mean, np.sqrt(mean * (1 - mean) / len(values))
    if len(values) == 1 or not np.isfinite(mean):
        return mean, np.nan
    return mean, values.std(ddof=1) / np.sqrt(len(values))


def quantile_of(values: np.ndarray, share: float = 0.5) -> tuple[float, float]:
    """The error comes from the order statistics that bound a 95% interval, so it needs no density."""
    if not len(values) or np.isnan(values).any():
        return np.nan, np.nan
    ordered, position = np.sort(values.astype(float, copy=False)), share * (len(values) - 1)
    below, above = ordered[int(np.floor(position))], ordered[int(np.ceil(position))]
    reach = _Z * np.sqrt(share * (1 - share) * len(values))
    low, high = ordered[
        np.clip(np.rint([position - reach, position + reach]), 0, len(values) - 1).astype(int)
    ]
    value = below if below == above else below * (1 - position % 1) + above * (position % 1)
    return value, np.nan if len(values) == 1 else 0.0 if low == high else (high - low) / (2 * _Z)


def results_of(sample: Replications) -> Iterator[tuple[int, str, dict[str, np.ndarray]]]:
    """Each grid point's number, each procedure's name, and that procedure's fields there."""
    procedures = dict.fromkeys(procedure for procedure, _ in sample.columns)
    for index, number in enumerate(sample.numbers):
        for name in procedures:
            yield (
                number,
                name,
                {field: v[:, index] for (owner, field), v in sample.columns.items() if owner == name},
            )


def standard_figures(sample: Replications) -> Iterator[Estimated]:
    """Every figure but ``failures`` rests on the replications in which the procedure worked."""
    for number, procedure, fields in results_of(sample):
        worked = fields["status"] == Status.OK
        used = fields if worked.all() else {field: values[worked] for field, values in fields.items()}
        for measure, parameter, (value, error) in _figures(used, sample):
            yield Estimated(number, procedure, measure, parameter, value, error)
        yield Estimated(number, procedure, "failures", "", *_count(int((~worked).sum()), len(worked)))


def _figures(
    used: dict[str, np.ndarray], sample: Replications
) -> Iterator[tuple[str, str, tuple[float, float]]]:
    for j, name in enumerate(sample.params):
        errors = used["estimate"][:, j] - (used["truth"][:, j] if "truth" in used else 0)
        suffix = "_bias" if "truth" in used else ""
        yield f"mean{suffix}", name, mean_of(errors)
        yield f"median{suffix}", name, quantile_of(errors)
        if "truth" in used:
            mse, spread = mean_of(errors**2)
            yield "rmse", name, (np.sqrt(mse), spread / (2 * np.sqrt(mse)) if mse else 0.0)
        (low, low_error), (high, high_error) = quantile_of(errors, 0.25), quantile_of(errors, 0.75)
        # The two sample quartiles have a correlation of 1/3 whatever the law.
        yield (
            "iqr",
            name,
            (high - low, np.sqrt(low_error**2 + high_error**2 - 2 * low_error * high_error / 3)),
        )
    for measure, values in used.items():
        if measure not in FIELDS:
            by_name = {"": values} if values.ndim == 1 else dict(zip(sample.params, values.T, strict=True))
            for name, series in by_name.items():
                if measure.rpartition("_")[2] == "width":
                    yield measure.removesuffix("width") + "median_width", name, quantile_of(series)
                else:
                    yield measure, name, mean_of(series)
    if "included" in used:
        yield "mean_size", "", mean_of(used["included"].sum(1))
        for name, chosen in zip(sample.moments, used["included"].T, strict=True):
            yield "inclusion", name, mean_of(chosen)


def own_figures(sample: Replications, reps: int) -> Iterator[Estimated]:
    """The means of the user's own measures, from their power sums."""
    figures = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for (_, measure), (count, total, squares) in sample.columns.items():
            mean = total / count
            figures[measure] = mean, np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1))
    figures["failures"] = _count(reps - np.min([sums[0] for sums in sample.columns.values()], axis=0), reps)
    for index, number in enumerate(sample.numbers):
        for measure, (values, errors) in figures.items():
            yield Estimated(number, "", measure, "", values[index], errors[index])


def frequencies(sample: Replications) -> Iterator[Frequency]:
    """How often each set was selected, the commonest first."""
    for number, procedure, fields in results_of(sample):
        if "included" in fields:
            masks = fields["included"][fields["status"] == Status.OK]
            packed = np.ascontiguousarray(np.packbits(masks, axis=1))
            _, first, counts = np.unique(
                packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_counts=True
            )
            for i in np.argsort(-counts, kind="stable"):
                names = tuple(sample.moments[j] for j in np.flatnonzero(masks[first[i]]))
                share = counts[i] / len(masks)
                yield Frequency(number, procedure, names, share, np.sqrt(share * (1 - share) / len(masks)))


def _count(failed: np.ndarray | int, reps: int) -> tuple:
    return failed * 1.0, np.sqrt(failed * (1 - failed / reps))
