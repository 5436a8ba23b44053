"""Whether a selection deserves trust: the strength of the instruments, and the winner's J."""

from dataclasses import dataclass, replace

import numpy as np

from gmmjax.criteria.base import Criterion
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.subsets.space import Space
from gmmjax.errors import Message, Option, Spelled
from gmmjax.inference.diagnostics.candidates import FILL_THE_ROWS, LOOKS_WEAK, joint_strength
from gmmjax.inference.diagnostics.strength import StrengthTest
from gmmjax.models.base import Model
from gmmjax.models.linear.model import LinearIV
from gmmjax.report.fit.result import Fit
from gmmjax.report.selection.verdicts import J_LEVEL

_INFLATES = "Choosing among them pulls the estimate towards OLS, and inflates F. "
_REMEDY = Message(
    "The confidence set of ", Spelled("split_sample", "'gmmjax split-sample'"), " holds regardless."
)


@dataclass(frozen=True)
class Assessment:
    fit: Fit
    criterion: Criterion
    #: The J test's restrictions in the largest candidate set.
    most_restrictions: int
    #: The strength of all the candidates and of the winner; ``None`` where there is no first stage.
    candidates: StrengthTest | None = None
    selected: StrengthTest | None = None

    @classmethod
    def of(cls, model: Model, space: Space, criterion: Criterion, fit: Fit) -> "Assessment":
        candidates, plain = space.union, cls(fit, criterion, space.width - len(model._names.params))
        if not isinstance(model, LinearIV) or not isinstance(fit._model, LinearIV):
            return plain
        # In a choice between OLS and 2SLS the regressors are candidates, and would explain themselves.
        regressors = model._names.params
        together = joint_strength(model, candidates & ~np.isin(model.moment_names, regressors), fit._method)
        if set(regressors) & set(fit.moments):
            return replace(plain, candidates=together)
        has_all = len(fit.moments) == candidates.sum()
        selected = together if has_all else joint_strength(fit._model, fit._mask, fit._method)
        return replace(plain, candidates=together, selected=selected)

    @property
    def facts(self) -> dict[str, object]:
        facts: dict[str, object] = {}
        if self.fit.bandwidth is not None or self.fit._errors_label != self.fit._cov_label:
            facts["Covariance"] = self.fit._errors_label
        if self.candidates is not None:
            winner = "" if self.selected is None else f"; selected {self.selected._outcome}"
            facts[self.candidates.name] = f"all candidates {self.candidates._outcome}{winner}"
        return facts | {self.fit.j_stat.name: self.fit.j_stat._outcome}

    @property
    def warnings(self) -> tuple[str, ...]:
        found = (
            self._weakness(),
            self._rejection(),
            self._many_moments(),
            self._noisy_weight(),
            self._ignored_covariance(),
        )
        return tuple(filter(None, found))

    @property
    def notes_of_fit(self) -> tuple[str, ...]:
        """The winner's own notes, without a doubt of its J that ``warnings`` raises for the largest set."""
        if not self._many_moments():
            return self.fit.notes
        repeated = self._long_run.doubt_of_asymptotics(self.fit.j_stat.df)
        return tuple(note for note in self.fit.notes if note != repeated)

    def _weakness(self) -> str:
        if self.candidates is None:
            return ""
        if self.candidates.stat < LOOKS_WEAK:
            return f"The candidates look weak together (F below {LOOKS_WEAK}). {_INFLATES}" + _REMEDY
        if self.candidates.reason == FILL_THE_ROWS:
            return f"With as many candidates as rows, some look strong by chance. {_INFLATES}" + _REMEDY
        if self.selected is not None and self.selected.stat < LOOKS_WEAK:
            return f"The selected instruments look weak (F below {LOOKS_WEAK}). " + _REMEDY
        return ""

    def _rejection(self) -> str:
        test = self.fit.j_stat
        # A focused criterion takes in invalid moments on purpose.
        if self.criterion._question in ("focus", "sensitivity") or not test.pval < J_LEVEL:
            return ""
        return (
            f"The J test rejects the selected set (p = {test.pval:.2g}): some of its moments may be invalid. "
            "A criterion returns its best set even if that fails the test."
        )

    def _many_moments(self) -> str:
        """A validity criterion rests on the J of every set, and the fit warns only of its own."""
        stages = (self.criterion, self.criterion._after)
        if not any(stage is not None and stage._question == "validity" for stage in stages):
            return ""
        return self._long_run.doubt_of_asymptotics(self.most_restrictions)

    def _noisy_weight(self) -> str:
        """An efficient variance falls to 0 as the surplus moments near the number of terms in S."""
        method, size = self.fit._method, len(self.fit.moments)
        if method.homoskedastic or not method.efficient:
            return ""
        most = min(self._long_run.rank_limit, self.fit.nobs)
        if 2 * (size - len(self.fit._model._names.params)) <= most:
            return ""
        is_lured = self.criterion._question != "validity"
        lure = ", and a criterion that seeks precision favours such sets" * is_lured
        return Message(
            f"The selected set has {size:,} moments, of the {most - 1:,.0f} that this covariance can weight. "
            f"Its weight fits noise, so its standard errors may be far too small{lure}. Set a much smaller ",
            Option("max_size", bare=True),
            ".",
        )

    @property
    def _long_run(self) -> LongRun:
        return self.fit._model._covariance(self.fit._method.cov).at_bandwidth(self.fit.bandwidth)

    def _ignored_covariance(self) -> str:
        method, parts = self.fit._method, self.criterion._homoskedastic_parts
        if method.homoskedastic or not parts:
            return ""
        subject, s = " and ".join(dict.fromkeys(parts)), "s" * (len(set(parts)) == 1)
        return (
            f"{subject[0].upper()}{subject[1:]} assume{s} homoskedastic errors, and ignore{s} the chosen "
            f"covariance ({method.cov.label}). RMSC and mRMSC allow for it."
        )
