"""DiTraglia's CC-MSC rules: an Andrews criterion, then the CCIC with the same penalty."""

from dataclasses import dataclass

from gmmjax.choices.validation import one_of
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.criteria.penalties import PENALTIES
from gmmjax.criteria.relevance import CCIC
from gmmjax.criteria.validity import GMMAIC, GMMBIC, GMMHQIC


@dataclass(frozen=True)
class CCMSC(Criterion):
    """Drop the invalid instruments and then the redundant ones (``"cc_msc"``), in a linear model.

    ``CCMSC("aic")`` selects as ``ValidThenRelevant("gmm_aic", CCIC("aic"))`` does. With one suspect
    instrument beside ``Subsets(keep=valid)``, it is DiTraglia's (2014) rule: use the suspect only if both
    criteria would.

    Parameters
    ----------
    penalty
        ``"bic"``, ``"aic"`` or ``"hqic"``, for both steps.
    """

    penalty: str = "bic"

    def __post_init__(self) -> None:
        one_of("penalty", self.penalty, PENALTIES)

    @property
    def label(self) -> str:
        return f"CC-MSC-{self.penalty.upper()}"

    @property
    def _homoskedastic_parts(self) -> tuple[str, ...]:
        return CCIC(self.penalty)._homoskedastic_parts

    @property
    def _after(self) -> Criterion:
        return {"bic": GMMBIC(), "aic": GMMAIC(), "hqic": GMMHQIC()}[self.penalty]

    def _ranking(self, context: Context) -> Criterion:
        context.linear(self.label)
        return CCIC(self.penalty)

    def _bind(self, context: Context) -> Rule:
        return self._ranking(context)._bind(context)
