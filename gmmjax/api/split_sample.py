"""Select on one part of the sample, and test on the other."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gmmjax.api.fit import fit
from gmmjax.api.select import select
from gmmjax.choices.compute import Compute
from gmmjax.choices.covariances import Covariance
from gmmjax.choices.estimators import Estimator
from gmmjax.engine.arrays import in_float64
from gmmjax.errors import EstimationError, InputError
from gmmjax.inference.resampling.bootstrap import real_data
from gmmjax.inference.resampling.splitting import PARTS
from gmmjax.models.base import Model
from gmmjax.procedures.split_sample import SplitSample
from gmmjax.report.runs.split_sample import SplitSampleFit
from gmmjax.search.base import Search


@in_float64
def split_sample(
    model: Model,
    criterion: Any,
    sets: Any = None,
    *,
    estimator: Estimator | str = "two_step",
    cov: Covariance | str = "robust",
    search: Search | str = "auto",
    share: float = 0.5,
    by: str | None = None,
    gap: int | None = None,
    seed: int = 0,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> SplitSampleFit:
    """Select a set on one part of the sample, and invert the Anderson-Rubin test on the other.

    The test never sees the rows that chose its instruments, so it holds its level after any selection and
    however weak the instruments are, provided that the selected ones are valid. A nonlinear model gets Stock
    and Wright's S test. Fix the seed in advance: choosing among splits is a selection too.

    Parameters
    ----------
    model, criterion, sets, estimator, cov, search
        As for :func:`select`.
    share
        The share of the rows, or of the clusters, to select on.
    by
        ``"rows"`` or ``"clusters"`` splits them at random; ``"time"`` selects on the earlier rows. By default
        it follows ``cov`` if that is clustered or HAC, and otherwise the model's ``clusters`` or ``time``.
    gap
        The periods left out between the parts of a time series. By default it is the bandwidth given to
        :class:`HAC`, or else the cube root of the number of periods.
    seed
        The seed of a random split.
    compute, progress
        As for :func:`select`.

    Examples
    --------
    >>> import gmmjax as gj
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> result = gj.split_sample(gj.LinearIV.from_formula(formula, gj.load_data("mroz")), "rmsc")
    >>> result.selection.fit.nobs, result.fit.nobs, result.conf_set().shape
    (214, 214, 'interval')
    """
    model = real_data(model, "split_sample needs real data. Inside a study, use SplitSample(...).")
    plan = SplitSample(
        criterion, sets, estimator=estimator, cov=cov, search=search, share=share, by=by, gap=gap, seed=seed
    )
    # A mistake in the names or the method is not the fault of a part.
    plan._requests(model)
    split, method = plan._splitter()(model, plan.cov), {"estimator": plan.estimator, "cov": plan.cov}
    first, second = split.models
    with _blaming(PARTS[0]):
        selection = select(
            first, plan.criterion, plan.sets, **method, search=search, compute=compute, progress=progress
        )
    with _blaming(PARTS[1]):
        estimates = fit(second, selection.selected, **method)
        return SplitSampleFit._of(model, split, plan.seed, selection, estimates)


@contextmanager
def _blaming(part: str) -> Iterator[None]:
    try:
        yield
    except (InputError, EstimationError) as error:
        raise type(error)(f"On the {part}: ", error) from None
