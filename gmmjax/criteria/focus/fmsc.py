"""DiTraglia's focused moment selection criterion, which trades bias for variance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gmmjax.choices.method import Method
from gmmjax.choices.sets import Nested, Sets, Subsets
from gmmjax.choices.validation import name_tuple
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.criteria.focus.limit import LocalLimit, require_enough_valid
from gmmjax.criteria.focus.target import Target
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.records import SetFit
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.engine.subsets.space import mask_of
from gmmjax.models.base import Names


@dataclass(frozen=True)
class FMSC(Criterion):
    """The focused moment selection criterion: an estimate of n times the mean squared error of one target.

    A suspect moment is used if the variance that it removes outweighs the bias that it brings. The score is
    ``squared_bias + variance``, and the ranking shows both. ``squared_bias`` is an unbiased estimate, so it
    and the score may be negative. Follows DiTraglia (2014).

    Parameters
    ----------
    target
        A parameter's name, which may be a control's; or a JAX function of the parameters that returns one
        number. It gets a dict by name from a linear model, or else the structure of ``start``.
    valid
        The moments known to be valid, at least as many as there are parameters besides the controls.
        :class:`Subsets` and :class:`Nested` keep them in every set; a list of sets is taken as it stands.

    Examples
    --------
    >>> import gmmjax as gj
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> model = gj.LinearIV.from_formula(formula, gj.load_data("mroz"))
    >>> gj.select(model, gj.FMSC("educ", valid=["motheduc"])).selected
    ('motheduc', 'huseduc')
    """

    target: str | Callable[[Any], Any]
    valid: Any
    _user_functions = ("target",)
    _scores_cheaply = False

    #: Whether Omega is taken at the valid estimate instead of the one on all moments.
    _omega_at_valid: ClassVar[bool] = False

    def __post_init__(self) -> None:
        Target(self.target)
        object.__setattr__(self, "valid", () if self.valid is None else name_tuple(self.valid))

    @property
    def label(self) -> str:
        return f"FMSC({Target(self.target).label})"

    @property
    def _question(self) -> str:
        return "focus"

    def _method(self, method: Method, names: Names) -> Method:
        return replace(method, keep_controls=True) if Target(self.target).reads_controls(names) else method

    def _sets(self, sets: Sets, names: Names) -> Sets:
        require_enough_valid("FMSC", names.positions(self.valid), names, "Name more moments in valid.")
        return replace(sets, keep=(*self.valid, *sets.keep)) if isinstance(sets, Subsets | Nested) else sets

    def _limit(self, context: Context) -> tuple[LocalLimit, Array]:
        """The limit law, and the target's gradient (P,)."""
        limit = LocalLimit.of(context.problem, context.names.positions(self.valid), self._omega_at_valid)
        return limit, Target(self.target).gradient(context.names, context.problem, limit.theta)

    def _bind(self, context: Context) -> Rule:
        limit, gradient = self._limit(context)
        xp = namespace(limit, gradient)
        valid = mask_of(context.names.positions(self.valid), context.problem.n_moments)

        def parts(fits: SetFit) -> dict[str, Array]:
            loadings = limit.loadings(fits.included, gradient[:, None])[:, 0]
            noise, variance = noise_and_variance(limit, loadings)
            is_valid, where = (fits.included == valid[:, None]).all(0), namespace(loadings).where
            return {
                "squared_bias": where(limit.usable, (limit.tau @ loadings) ** 2 - noise, np.nan),
                "variance": where(is_valid, gradient @ limit.valid_variance @ gradient, variance),
            }

        facts = {
            "valid_status": limit.valid_status,
            "full_status": limit.full_status,
            "target_slope": xp.abs(gradient).max(),
        }
        # A target with no slope would score every set 0, so NaN fails them all instead.
        offset = xp.where(facts["target_slope"] > 0, 0, np.nan)
        scorer = Scorer(lambda fits: sum(parts(fits).values(), offset), irregular=True)
        return Rule(scorer, facts=facts, columns=parts)


def noise_and_variance(limit: LocalLimit, loadings: Array) -> tuple[Array, Array]:
    """For ``loadings`` (K, N): the variance of each set's estimated bias, and that of its estimator."""
    noise, variance = ((loadings * (form @ loadings)).sum(0) for form in (limit.tau_variance, limit.omega))
    return noise, variance
