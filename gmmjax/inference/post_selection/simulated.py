"""Intervals that allow for the selection or averaging of moments: DiTraglia's Algorithm 4.1."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.validation import name_tuple, one_of, probability, whole_number
from gmmjax.criteria.base import Context, Criterion
from gmmjax.criteria.focus.fmsc import FMSC
from gmmjax.criteria.focus.limit import LocalLimit, require_enough_valid
from gmmjax.criteria.focus.target import Target
from gmmjax.criteria.validity import Upward, Validity
from gmmjax.engine.arrays import Array, Numeric, chi2_quantile
from gmmjax.engine.runtime.batching import in_blocks_of
from gmmjax.engine.runtime.platforms import on_cpu
from gmmjax.engine.subsets.space import Positions, Space
from gmmjax.errors import InputError, Message, Option, Spelled
from gmmjax.inference.interval import Chosen, Interval
from gmmjax.inference.post_selection.limit_law import Draws, FocusScores, Law, ValidityScores, square_root
from gmmjax.inference.post_selection.worst_bias import extreme_quantiles
from gmmjax.models.base import Names

_KINDS = ("two_step", "one_step", "no_bias")
MOST_SETS = 2**12
_STUDY_DRAWS = 1000
#: By default, each tail holds at least this many draws.
_FEWEST_IN_TAIL = 10


@dataclass(frozen=True)
class SimulatedInterval(Interval):
    """An interval that allows for the choice of moments (``"two_step"``, ``"one_step"``, ``"no_bias"``).

    It simulates the whole procedure in its limit, where the suspect moments are off by tau / sqrt(n). It
    serves :class:`FMSC`, GMM-AIC, -BIC and -HQIC, :class:`MSC`, downward testing, and :class:`Exponential`
    weights. The valid moments must identify the parameters strongly. Follows DiTraglia (2014), Algorithm 4.1.

    Parameters
    ----------
    kind
        ``"two_step"`` takes the widest limits over a confidence region for tau, and in large samples covers
        at least as often as its level says. ``"one_step"`` sets tau to its estimate: it is shorter, with no
        such guarantee. ``"no_bias"`` sets tau to 0, as if every moment were valid.
    draws
        The number of simulated draws. By default 1,000 in a study, and from 10,000 down to 2,000 on one data
        set as the number of sets grows; more if a tail would otherwise hold under ten.
    delta
        For ``"two_step"``, the chance that the region misses tau. It is spent out of ``1 - level``, and is
        half of that by default.
    valid
        The moments known to be valid. By default they are FMSC's, or else those that every set holds.
    """

    kind: str = "two_step"
    _: KW_ONLY
    draws: int | None = None
    delta: float | None = None
    valid: Any = None

    def __post_init__(self) -> None:
        one_of("kind of simulated interval", self.kind, _KINDS)
        if self.draws is not None:
            whole_number("draws", self.draws)
        if self.delta is not None:
            probability("delta", self.delta)
            if self.kind != "two_step":
                raise InputError(f"delta is for the two-step interval, not {self.kind!r}. Leave it out.")
        if self.valid is not None:
            object.__setattr__(self, "valid", name_tuple(self.valid))

    def _measures(self, chosen: Chosen) -> dict[str, Array]:
        """For each parameter, and for FMSC's target if that is something else."""
        names, criterion = chosen.context.names, chosen.criterion
        targets = [Target(name) for name in names.params]
        if isinstance(criterion, FMSC) and criterion.target not in names.params:
            targets.append(Target(criterion.target))
        laws, units = self._laws(
            chosen.context, criterion, targets, chosen.level, chosen.key, chosen.kappa, _STUDY_DRAWS
        )
        rank = self._budget(chosen.level, _STUDY_DRAWS)[2]
        search = partial(extreme_quantiles, rank=rank)
        # One law's draws fill a CPU's cache. A GPU searches those of a whole block together.
        below, above = jax.vmap(in_blocks_of(1, search) if on_cpu() else search)(laws).T
        low, high = -below * units, above * units
        # If the valid moments cannot be fitted, the interval is the whole line.
        low, high = jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)
        p = len(names.params)
        measures = {"width": (high - low)[:p]}
        if chosen.truth is not None:
            error = chosen.fit.params - chosen.truth
            measures["coverage"] = (low[:p] <= error) & (error <= high[:p])
        for target in targets[p:]:
            measures["target_width"] = high[p] - low[p]
            # The target at the averaged estimate equals the average of the sets' targets, to first order.
            if (miss := target.error(names, chosen.fit.params, chosen.truth)) is not None:
                measures["target_coverage"] = (low[p] <= miss) & (miss <= high[p])
        return {f"{self.kind}_{name}": value for name, value in measures.items()}

    def _laws(
        self,
        context: Context,
        criterion: Criterion | None,
        targets: Sequence[Target],
        level: float,
        key: Array,
        kappa: Numeric | None,
        usual_draws: int,
    ) -> tuple[Law, Array]:
        """The law of each target's error, and the factor that turns it into the target's units, or NaN."""
        problem, names, space = context.problem, context.names, context.space
        valid = self._valid(criterion, space, names)
        delta, n_draws, _ = self._budget(level, usual_draws)
        masks = _masks(space)
        if isinstance(criterion, FMSC):
            limit, focus = criterion._limit(context)
        else:
            limit = LocalLimit.of(problem, valid)
        span = self._span(limit, np.setdiff1d(np.flatnonzero(space.union), valid), delta)
        draws = Draws(square_root(limit.omega), jax.random.normal(key, (len(span), n_draws), jnp.float32))

        def standardized(gradient: Array) -> tuple[Array, Array]:
            unit = jnp.sqrt(gradient @ limit.valid_variance @ gradient)
            return limit.loadings(masks, gradient[:, None] / unit)[:, 0], unit

        scores: FocusScores | ValidityScores
        if isinstance(criterion, FMSC):
            loadings, unit = standardized(focus)
            scores = FocusScores.of(limit, loadings, span, draws)
            kappa = None if kappa is None else kappa * unit**2
        else:
            assert criterion is not None
            scores = ValidityScores.of(limit, masks, criterion._bind(context).scorer, span, draws)

        known = limit.usable & jnp.isfinite(span).all() & jnp.isfinite(draws.root).all()

        def law_of(gradient: Array) -> tuple[Law, Array]:
            loadings, unit = standardized(gradient)
            law = Law.of(loadings, scores, span, draws, kappa)
            return law, jnp.where(known & law.usable.any(), unit / jnp.sqrt(problem.nobs), jnp.nan)

        return jax.vmap(law_of)(
            jnp.stack([target.gradient(names, problem, limit.theta) for target in targets])
        )

    def _valid(self, criterion: Criterion | None, space: Space, names: Names) -> Positions:
        """The moments known to be valid. Raises an error if the interval does not apply to this search."""
        if not isinstance(criterion, FMSC | Validity) or isinstance(criterion, Upward):
            after = "a set fixed in advance" if criterion is None else criterion.label
            raise InputError(
                f"There is no simulated interval for {after}. It needs FMSC, 'gmm_aic', 'gmm_bic', "
                "'gmm_hqic', MSC or 'downward'; after a relevance criterion, use split_sample."
            )
        if space.n_sets > MOST_SETS:
            raise InputError(
                f"A simulated interval repeats the search for every draw, so it takes at most {MOST_SETS:,} "
                f"sets, not {space.n_sets:,}. Narrow the search with ",
                Spelled("Subsets(blocks=...)", "--block"),
                " or ",
                Spelled("a list of sets", "--set"),
                ".",
            )
        if isinstance(criterion, FMSC):
            if self.valid is not None and names.positions(self.valid) != names.positions(criterion.valid):
                raise InputError("The interval's valid moments differ from FMSC's. Leave the interval's out.")
            return names.positions(criterion.valid)
        shared = tuple(np.flatnonzero(_masks(space).all(1)).tolist())
        valid = shared if self.valid is None else names.positions(self.valid)
        remedy = Message(
            "Name them in ",
            Option("keep", of="Subsets"),
            ", or in ",
            Option("valid", of="SimulatedInterval"),
            ".",
        )
        require_enough_valid("A simulated interval", valid, names, remedy)
        return valid

    def _budget(self, level: float, usual_draws: int) -> tuple[float, int, int]:
        """Delta, the number of draws, and the rank of the draw that ends each tail."""
        delta = 0.0 if self.kind != "two_step" else self.delta or (1 - level) / 2
        tail = round(1 - level - delta, 12) / 2
        if tail <= 0:
            raise InputError(f"delta is {delta:g}, but must be below 1 - level = {1 - level:g}.")
        draws = self.draws or max(usual_draws, int(_FEWEST_IN_TAIL / tail))
        if (rank := int((draws + 1) * tail + 1e-9)) < 1:
            raise InputError(
                f"{draws:,} draws leave none in a tail of {tail:g}. Use {10 / tail:,.0f} or more."
            )
        return delta, draws, rank

    def _span(self, limit: LocalLimit, suspect: np.ndarray, delta: float) -> Array:
        """The centre of the region for tau, and then its axes, as columns."""
        centre = limit.tau[:, None] * (self.kind != "no_bias")
        if self.kind != "two_step" or not len(suspect):
            return centre
        root = square_root(limit.tau_variance[np.ix_(suspect, suspect)])
        axes = np.eye(len(centre))[:, suspect] @ root * np.sqrt(chi2_quantile(1 - delta, len(suspect)))
        return jnp.concatenate([centre, axes], axis=1)


SIMULATED = {kind: partial(SimulatedInterval, kind) for kind in _KINDS}


def _masks(space: Space) -> np.ndarray:
    """Every set, in the order that settles ties."""
    masks = np.asarray(space.masks(np.arange(space.n_sets)))
    return masks[:, np.argsort(masks.sum(0), kind="stable")]
