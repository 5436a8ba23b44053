"""The criterion of a selection."""

from dataclasses import dataclass
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli.options.flags import SWITCH, configured, names_in, panel, refuse
from gmmjax.errors import InputError

_flag = panel("Criterion")
_NAMES = (
    "rmsc (default), mrmsc, ccic, donald_newey, gmm_bic, gmm_aic, gmm_hqic, downward, upward, cc_msc, fmsc "
    "or worst_case"
)


@dataclass(frozen=True)
class Scoring:
    criterion: Annotated[list[str] | None, _flag(f"{_NAMES}.", "NAMES")] = None
    penalty: Annotated[
        str | None, _flag("RMSC, CCIC, CC-MSC: bic, aic or hqic. mRMSC: ratio or count.", "NAME")
    ] = None
    alpha: Annotated[float | None, _flag("mRMSC: the power of ln n.", "A")] = None
    hqic_constant: Annotated[float | None, _flag("GMM-HQIC: the constant.", "Q")] = None
    test_level: Annotated[float | None, _flag("The level of the tests, such as 0.05.", "P")] = None
    target: Annotated[
        str | None,
        _flag(
            "FMSC, worst_case, Donald-Newey: the coefficient of interest. Without those, RMSC and mRMSC take "
            "one or several.",
            "NAME",
        ),
    ] = None
    valid: Annotated[list[str] | None, _flag("The instruments known to be valid.", "NAMES")] = None
    max_effect: Annotated[
        list[str] | None,
        _flag("worst_case: the largest direct effects, as z1=0.01,z2=0.02; or one number for all.", "BOUNDS"),
    ] = None

    def criteria(self, model: Any, names: list[str]) -> list[Any]:
        """The criteria of these names, each with the flags that apply to it."""
        from gmmjax.criteria.lookup import as_criterion

        targeted = {"fmsc": self._focused, "worst_case": self._bounded}
        names = [name.lower().replace("-", "_") for name in names]
        if "worst_case" not in names:
            refuse("needs --criterion worst_case", max_effect=self.max_effect)
        plain = [targeted[name](model) if name in targeted else as_criterion(name) for name in names]
        return configured(
            self._with_target(plain),
            penalty=self.penalty,
            alpha=self.alpha,
            hqic_constant=("constant", self.hqic_constant),
            test_level=("level", self.test_level),
        )

    def _with_target(self, criteria: list[Any]) -> list[Any]:
        """Beside a criterion that needs one target, RMSC and mRMSC stay with all the parameters."""
        single = [c for c in criteria if hasattr(c, "target") and not isinstance(c, gj.RMSC | gj.MRMSC)]
        if not single:
            return configured(criteria, target=names_in(self.target) or None)
        return [configured([c], target=self.target)[0] if c in single else c for c in criteria]

    def _focused(self, model: Any) -> Any:
        if not self.valid:
            raise InputError("FMSC needs the instruments that are known to be valid. Give --valid NAMES.")
        return gj.FMSC(self.target or model._names.params[0], names_in(self.valid))

    def _bounded(self, model: Any) -> Any:
        items = [item.rpartition("=") for item in names_in(self.max_effect)]
        try:
            pairs = [(name.strip().strip("`"), float(value)) for name, _, value in items]
        except ValueError:
            pairs = []
        if not pairs or (len(pairs) > 1 and not all(name for name, _ in pairs)):
            raise InputError(
                "worst_case needs bounds on the instruments' direct effects. Give --max-effect "
                "z1=0.01,z2=0.02 with your instruments' names, or one number for all."
            )
        return gj.WorstCase(self.target or model._names.params[0], pairs if pairs[0][0] else pairs[0][1])


@dataclass(frozen=True)
class Stages:
    validity_first: Annotated[
        str | None, _flag("First find the valid set by this criterion, then search within it.", "NAME")
    ] = None
    pretest: Annotated[
        str | None, _flag("Select only if a Stock-Yogo test passes: size, bias or liml_size.", "TEST")
    ] = None
    screen: Annotated[
        bool,
        _flag(
            "With --left-out controls: first set aside instruments with no clear first stage.",
            SWITCH,
            "--screen",
        ),
    ] = False
    screen_threshold: Annotated[
        float | None, _flag("The least |t| that passes; sqrt(2.01 ln k) by default.", "T")
    ] = None
    tolerance: Annotated[float | None, _flag("The pretest's tolerance; 0.10 by default.", "P")] = None

    def criteria(self, model: Any, scoring: Scoring) -> dict[str, Any]:
        """Each criterion that was asked for, by name, with any validity stage or pretest before it."""
        names = list(
            dict.fromkeys(name.lower().replace("-", "_") for name in names_in(scoring.criterion))
        ) or ["rmsc"]
        if self.validity_first is None:
            criteria = scoring.criteria(model, names)
        else:
            validity, *relevance = scoring.criteria(model, [self.validity_first, *names])
            criteria = [gj.ValidThenRelevant(validity, criterion) for criterion in relevance]
        if self.screen:
            criteria = [gj.FirstStageScreen(criterion, self.screen_threshold) for criterion in criteria]
        else:
            refuse("needs --screen", screen_threshold=self.screen_threshold)
        if self.pretest is None:
            refuse("needs --pretest", tolerance=self.tolerance)
        else:
            pretests = [gj.StrengthPretest(criterion, test=self.pretest) for criterion in criteria]
            criteria = configured(pretests, tolerance=self.tolerance)
        return dict(zip(names, criteria, strict=True))
