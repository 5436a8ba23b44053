"""How a procedure's choice varies over resamples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.data.writing import PathLike
from gmmjax.engine.records import Status, status_labels
from gmmjax.errors import EstimationError, InputError, counted
from gmmjax.inference.resampling.bootstrap import Resampling, dependence_note
from gmmjax.models.base import Names
from gmmjax.report.selection.brief import Brief
from gmmjax.report.selection.set_frames import failure_counts, moment_tuples
from gmmjax.report.summary import Result, Summary, Table
from gmmjax.study.experiment import FIELDS

NOT_AN_INTERVAL = (
    "This is a stability report, not an interval. A share is not the probability that a set is right, and "
    "the spread of the estimates does not give valid limits after selection."
)
_NOT_RECENTRED = (
    "Resamples inherit the data's chance departures from the moments, so J is larger there than in new "
    "samples, and valid moments are dropped more often."
)
_SETS_SHOWN = 10
_MOMENTS_SHOWN = 30


@dataclass(frozen=True, repr=False, eq=False)
class Stability(Result):
    """What :func:`bootstrap` returns. Shares are of the resamples that did not fail.

    Attributes
    ----------
    selected
        The moments chosen on the data themselves; ``None`` if the procedure chooses none.
    proven
        Whether each resample's set is proven to be its best; ``None`` if the procedure chooses none.
    moments
        For each moment, the ``share`` of resamples that use it, its ``mc_se``, and ``selected``.
    sets
        Each set that was ever chosen, the commonest first: ``moments``, ``size``, ``share``, ``mc_se`` and
        ``selected``. This and ``moments`` have no rows if the procedure chooses none.
    estimates
        For each parameter, and each further figure of the procedure such as an averaging weight: its value on
        the ``data``, and its ``mean``, ``median`` and interquartile range ``iqr`` over the resamples.
    replications
        A row for each resample: ``status``, ``moments``, and the figures of ``estimates``.
    reps, seed, by, block_length
        How the resamples were drawn.
    failures
        How many of them failed, by status.
    notes
        The warnings that the summary prints.
    """

    selected: tuple[str, ...] | None
    proven: bool | None
    moments: pd.DataFrame
    sets: pd.DataFrame
    estimates: pd.DataFrame
    replications: pd.DataFrame
    reps: int
    seed: int
    by: str
    block_length: int | None
    failures: dict[str, int]
    notes: tuple[str, ...]
    _brief: Brief
    _title: str
    _facts: dict[str, object]

    @classmethod
    def _of(
        cls,
        procedure: Any,
        resampling: Resampling,
        seed: int,
        original: dict[str, np.ndarray],
        resampled: dict[str, np.ndarray],
    ) -> "Stability":
        model, status = resampling.source.model, resampled["status"]
        names, worked = model._names, status == Status.OK
        failures = failure_counts(np.bincount(status, minlength=len(Status)))
        kinds = ", ".join(f"{count:,} {label}" for label, count in failures.items())
        if not worked.any():
            raise EstimationError(f"Every resample failed ({kinds}). The data are too few to resample.")
        # Only a search that proves nothing reports this measure.
        proven = "proven" not in resampled
        original, resampled = (
            {name: own[name] for name in own if name != "proven"} for own in (original, resampled)
        )
        figures = _figures(resampled, names).where(pd.Series(worked), axis=0)
        labels = pd.DataFrame({"status": status_labels(status)})
        chooses = "included" in resampled
        if chooses:
            labels["moments"] = moment_tuples((resampled["included"] & worked[:, None]).T, names)
        selected = names.of_mask(original["included"][0]) if chooses else None
        masks = resampled["included"][worked] if chooses else np.zeros((0, 0), bool)

        criterion, cov = getattr(procedure, "criterion", None), getattr(procedure, "cov", None)
        tests_validity = criterion is not None and (criterion._after or criterion)._question == "validity"
        failed = f"{counted(int((~worked).sum()), 'resample')} failed ({kinds}); the figures are of the rest."
        notes = (*model.notes, failed * bool(failures), dependence_note(resampling.by, cov))
        rule = criterion or getattr(procedure, "weights", None)
        return cls(
            selected=selected,
            proven=proven if chooses else None,
            moments=_moment_shares(masks, names, selected or ()),
            sets=_set_shares(masks, names, selected or ()),
            estimates=_spread(_figures(original, names), figures),
            replications=pd.concat([labels, figures], axis=1).rename_axis("replication"),
            reps=len(status),
            seed=seed,
            by=resampling.by,
            block_length=resampling.block_length,
            failures=failures,
            notes=tuple(filter(None, (*notes, _NOT_RECENTRED * tests_validity, NOT_AN_INTERVAL))),
            _brief=Brief.of(names),
            _title=f"Stability of the {'selection' if chooses else 'estimates'}",
            _facts={
                "Criterion" if chooses else "Weights": getattr(rule, "label", None),
                "Selected": selected and Brief.of(names).of_set(selected),
                "Proven best": ("yes" if proven else "no (local search)") if chooses else None,
                "Estimator": getattr(getattr(procedure, "estimator", None), "label", None),
                **model._setting(cov),
                "Resampled": resampling.label,
            },
        )

    def summary(self) -> Summary:
        """The shares of the moments and of the commonest sets, and the spread of the estimates."""
        facts, tables = self._facts | {"Resamples": self.reps, "Seed": self.seed}, []
        if self.selected is not None:
            facts["Chosen again in"] = f"{self.sets['share'][self.sets['selected']].sum():.1%}"
            shown = self.sets[(self.sets.index < _SETS_SHOWN) | self.sets["selected"]]
            some = f" ({len(shown)} of {len(self.sets):,})" * (len(shown) < len(self.sets))
            brief, moments, title = (
                self._brief,
                self.moments,
                "How often each moment is used",
            )
            if len(moments) > _MOMENTS_SHOWN:
                moments = moments.nlargest(_MOMENTS_SHOWN, "share")
                title += f" (the commonest {len(moments)} of {len(self.moments):,})"
            shown = brief.as_changes(shown, self.selected)
            tables = [
                Table(_marked(moments.rename(index=brief.names)), title),
                Table(_marked(shown.set_axis(shown.index + 1)), f"How often each set is chosen{some}"),
            ]
        tables.append(Table(self.estimates, "On the data, and over the resamples"))
        return Summary._of(self._title, facts, tables, self.notes)

    def to_frame(self) -> pd.DataFrame:
        """``sets``; or ``estimates``, if the procedure chooses no set."""
        return (self.estimates if self.selected is None else self.sets).copy()

    def plot(self, path: PathLike | None = None, *, sets: bool = False) -> Any:
        """Plot the share of resamples that use each moment; with ``sets``, that choose each common set.

        Returns a matplotlib figure, and saves it if ``path`` is given.
        """
        from gmmjax.report import plots

        if self.selected is None:
            raise InputError("This procedure chooses no set, so it has no shares to plot. See estimates.")
        shares = (self.sets.set_index("moments")[: 2 * _SETS_SHOWN] if sets else self.moments)["share"]
        total = counted(self.reps - sum(self.failures.values()), "resample")
        figure = plots.shares(
            shares.sort_values(ascending=False, kind="stable"),
            title=f"{self._title} by {self._facts['Criterion']}"
            + " (local search, not proven)" * (not self.proven),
            label=f"Share of {total} that {'choose the set' if sets else 'use the moment'}",
        )
        return plots.save(figure, path)


def _figures(fields: dict[str, np.ndarray], names: Names) -> pd.DataFrame:
    """The estimates, then the procedure's further measures."""
    taken = ("status", "moments", *fields.keys() - set(FIELDS))
    params = [f"{name}_estimate" if name in taken else name for name in names.params]
    columns = dict(zip(params, fields["estimate"].T, strict=True))
    for measure in (name for name in fields if name not in FIELDS):
        values = fields[measure].reshape(len(fields[measure]), -1).T
        labels = [measure] if len(values) == 1 else [f"{measure} {name}" for name in names.params]
        columns |= zip(labels, values, strict=True)
    return pd.DataFrame(columns, dtype=float)


def _spread(original: pd.DataFrame, figures: pd.DataFrame) -> pd.DataFrame:
    iqr = figures.quantile(0.75) - figures.quantile(0.25)
    return pd.DataFrame(
        {"data": original.iloc[0], "mean": figures.mean(), "median": figures.median(), "iqr": iqr}
    )


def _shares(counts: np.ndarray, total: int) -> dict[str, np.ndarray]:
    share = counts / total
    return {"share": share, "mc_se": np.sqrt(share * (1 - share) / total)}


def _moment_shares(masks: np.ndarray, names: Names, selected: tuple[str, ...]) -> pd.DataFrame:
    index = pd.Index(names.moments[: masks.shape[1]], name="moment")
    return pd.DataFrame(_shares(masks.sum(0), len(masks)) | {"selected": index.isin(selected)}, index)


def _set_shares(masks: np.ndarray, names: Names, selected: tuple[str, ...]) -> pd.DataFrame:
    # Negated, so that among equals the set with the earlier moments comes first.
    absent, counts = np.unique(~masks, axis=0, return_counts=True)
    order = np.lexsort(((~absent).sum(1), -counts))
    members = moment_tuples(~absent[order].T, names)
    frame = pd.DataFrame({"moments": members, "size": (~absent[order]).sum(1)})
    return frame.assign(**_shares(counts[order], len(masks)), selected=[item == selected for item in members])


def _marked(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(selected=np.where(frame["selected"], "yes", ""))
