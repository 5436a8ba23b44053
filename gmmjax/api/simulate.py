"""Monte Carlo studies."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from gmmjax.choices.compute import Compute, as_compute
from gmmjax.choices.validation import seed_number, whole_number
from gmmjax.data.writing import PathLike
from gmmjax.engine.arrays import in_float64
from gmmjax.errors import InputError
from gmmjax.models.designs.gaussian import GaussianIV
from gmmjax.models.designs.panel import GaussianPanel
from gmmjax.procedures.base import Outcome, as_procedure
from gmmjax.report.runs.study import Study
from gmmjax.study.experiment import Experiment
from gmmjax.study.grid import GridPoint, named_by, points_of
from gmmjax.study.preparation import prepare
from gmmjax.study.results import Results
from gmmjax.study.runner import run_study
from gmmjax.study.storage.checkpoints import Checkpoint
from gmmjax.study.tracing import check_randomness


@in_float64
def simulate(
    draw: Callable[..., Any],
    procedures: Any,
    *,
    truth: Any = None,
    grid: Any = None,
    reps: int = 1000,
    seed: int = 0,
    measures: Callable[[dict[str, Outcome]], Mapping[str, Any]] | None = None,
    checkpoint: PathLike | None = None,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> Study:
    """Apply procedures to many drawn data sets, and measure how they do.

    Replication r is drawn from ``jax.random.fold_in(jax.random.key(seed), r)`` at every grid point, and every
    procedure sees the same data. A failed replication is counted, and never drawn again.

    Parameters
    ----------
    draw
        A JAX function ``draw(key, **point)`` that returns a model, a :class:`GaussianIV` or a
        :class:`GaussianPanel`.
    procedures
        A dict by name of :class:`Estimate`, :class:`Select`, :class:`Average`, :class:`SplitSample` or
        :class:`Custom` objects; or a single one.
    truth
        The true parameters without controls: a number, a sequence, a dict by name, or a function of any of
        the grid's axes that returns one of these. Without it, bias and coverage are left out.
    grid
        A dict of lists, for every combination of their values; or a list of dicts, a point each.
    reps, seed
        The number of replications at each point, and their seed.
    measures
        A JAX function from a dict of each procedure's :class:`Outcome` to a dict of numbers. The study then
        reports their means instead of the standard measures, and keeps only running sums.
    checkpoint
        A folder for finished work. The same call resumes from it, and a larger ``reps`` adds to it.
    compute
        Precision, memory and devices.
    progress
        Whether to show a progress bar. By default it appears in a terminal or a notebook, on long work.
    """
    reps, seed, compute = whole_number("reps", reps), seed_number(seed), as_compute(compute)
    points = points_of(grid)
    _check_arguments("draw", draw, ("key",), points[0])
    if isinstance(draw, GaussianIV | GaussianPanel):
        points = [draw._checked(point) for point in points]
        own = _coefficients(draw.beta) if isinstance(draw, GaussianIV) else draw._truth()
        truth = own if truth is None else truth
    if callable(truth):
        _check_arguments("truth", truth, (), named_by(truth, points[0]))
    if measures is not None:
        _check_arguments("measures", measures, ("outcomes",), {})
    named = procedures if isinstance(procedures, Mapping) else {type(procedures).__name__.lower(): procedures}
    if not named:
        raise InputError("procedures is empty. Give at least one, such as {'all': gmmjax.Estimate()}.")
    named = {str(name): as_procedure(procedure) for name, procedure in named.items()}

    experiment = Experiment(draw, named, truth, measures, compute.precision)
    if not isinstance(draw, GaussianIV | GaussianPanel):
        check_randomness(experiment, points[0])
    folder = None if checkpoint is None else Checkpoint(checkpoint, experiment, points, seed)
    experiment = folder.experiment if folder else experiment
    groups = prepare(experiment, points, (), reps, seed, compute, folder.traced if folder else None)
    try:
        samples = run_study(groups, reps, compute, folder, progress)
    except KeyboardInterrupt:
        advice = folder.advice if folder else "Give a checkpoint folder to keep finished work."
        raise KeyboardInterrupt(f"The study was interrupted. {advice}") from None
    levels = {name: float(one.level) for name, one in named.items() if hasattr(one, "level")}
    return Study(Results.of(samples, points, reps, seed, measures is not None, levels))


def _coefficients(default: Any) -> Callable[..., Any]:
    """The truth of a ``GaussianIV``, which a grid may vary."""
    return lambda beta=default: beta


def _check_arguments(name: str, function: Any, leading: tuple[str, ...], point: GridPoint) -> None:
    call = f"{name}({', '.join([*leading, *(f'{axis}=...' for axis in point)])})"
    if not callable(function):
        raise InputError(
            f"{name} must be a function that can be called as {call}, not {type(function).__name__}."
        )
    try:
        inspect.signature(function).bind(*leading, **point)
    except TypeError as error:
        raise InputError(
            f"The study calls {call}, which fails: {error}. Match its arguments to the grid."
        ) from None
