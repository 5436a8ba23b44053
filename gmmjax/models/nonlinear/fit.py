"""The reported fit of one set of a nonlinear model, or an error that says why there is none."""

from dataclasses import dataclass, replace

import numpy as np

from gmmjax.choices.estimators import Iterated
from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.arrays import Array
from gmmjax.engine.covariance.base import INDEFINITE, NO_TWO_WAY_WEIGHT
from gmmjax.engine.nonlinear.problem import NonlinearProblem, Solved
from gmmjax.engine.records import MENDABLE, Status
from gmmjax.engine.runtime.devices import run_once
from gmmjax.errors import EstimationError, GmmjaxError, InputError, Message, Option, counted, quoted
from gmmjax.models.base import Estimates, Names
from gmmjax.models.inputs.collinearity import dependence, triangle_of
from gmmjax.models.units import check_units

_RESTART = "Try other starting values (start= or starts=), or bounds= on the parameters."


@dataclass(frozen=True)
class _Inspect:
    fast_compile = True

    def __call__(self, problem: NonlinearProblem, theta: Array) -> tuple[Array, Array]:
        return problem.steps.moments.rows(theta), problem.linearize(theta)[1]


def fit_one_set(problem: NonlinearProblem, names: Names, mask: np.ndarray) -> Estimates:
    method, size, p = problem.method, int(mask.sum()), len(names.params)
    require_enough_moments(size, names.params)
    long_run, fewer = (
        problem.steps.long_run,
        Message("use fewer moments, or use ", Option("estimator", "one_step")),
    )
    notes = check_units(
        long_run, method, counted(size, "moment"), size, (size, "moments"), (p, "parameters"), fewer
    )
    if not method.starts_from_2sls:
        # The weight is among the problem's arrays by now. Forgetting its name spares a compilation.
        estimator = replace(method.estimator, first_weight="2sls")  # type: ignore[call-arg]
        problem = replace(problem, method=replace(method, estimator=estimator))
    solved = problem.solve_one(mask)
    if solved.status in MENDABLE and (patient := problem.second_try()):
        solved = patient.solve_one(mask)
    if solved.status != Status.OK:
        raise _failure(problem, names, mask, solved)
    if solved.j_status not in (Status.OK, Status.SINGULAR):
        notes += ("The efficient step, which gives J, did not converge.",)

    return Estimates(
        params=np.asarray(solved.theta),
        cov=np.asarray(solved.cov + solved.cov.T) / 2,
        j_stat=0.0 if size == p else float(solved.j_stat) if solved.j_status == Status.OK else np.nan,
        j_name=long_run.j_name,
        bandwidth=long_run.reported_bandwidth,
        notes=notes,
    )


def require_enough_moments(count: int, params: tuple[str, ...]) -> None:
    if count < len(params):
        raise InputError(
            f"The model is under-identified: {counted(count, 'moment')} for "
            f"{counted(len(params), 'parameter')} ({quoted(params)}). It needs at least as many moments as "
            "parameters."
        )


def _failure(problem: NonlinearProblem, names: Names, mask: np.ndarray, solved: Solved) -> GmmjaxError:
    estimator, theta = problem.method.estimator, solved.theta
    at = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names.params, theta, strict=True))
    if solved.status == Status.AT_BOUND:
        assert problem.steps.bounds is not None, "only a bounded model can end at a bound"
        gaps = np.minimum(theta - problem.steps.bounds.lower, problem.steps.bounds.upper - theta)
        gaps = gaps / problem.steps.pilot.unit
        held = quoted(names.params[j] for j in np.flatnonzero(gaps <= gaps.min() + 1e-6))
        return EstimationError(
            f"The estimate is at a bound of {held} ({at}), where standard errors and J do not have their "
            "usual laws. Widen the bound, or write that value in the function and leave the parameter out "
            "of start."
        )
    if solved.status == Status.MAX_STEPS:
        more = (
            Message(" Or raise ", Option("max_steps", of="Iterated"), ".")
            if isinstance(estimator, Iterated)
            else ""
        )
        return EstimationError(
            f"{estimator.label} did not converge; it stopped at {at}. The moments may have no minimum, or "
            f"may not be smooth. {_RESTART}",
            more,
        )
    if solved.status == Status.NONFINITE:
        return EstimationError(
            f"{estimator.label} found no finite minimum: it ran to {at}. Weak identification is a common "
            f"cause; stock_wright_set, on a fit by any estimator, holds despite it. {_RESTART}"
        )
    rows, jacobian = run_once(_Inspect(), problem, theta)
    if solved.status == Status.SINGULAR:
        if reason := _collinear_instruments(problem.steps.moments.instruments, names, mask):
            return InputError(f"The instruments are collinear: {reason}. Leave one of them out.")
        reason = _first_dependence(rows[:, mask], names.of_mask(mask))
        if not reason and problem.steps.long_run.why_no_inverse == INDEFINITE:
            return EstimationError(NO_TWO_WAY_WEIGHT)
        return EstimationError(
            f"The covariance of the moments is singular at {at}{reason and ': '}{reason}. Leave out any "
            "moment that repeats others, is constant, or that few rows inform. If the model fits perfectly, "
            "use ",
            Option("estimator", "one_step"),
            ". If those values are absurd, change start.",
        )
    spread = np.sqrt((rows[:, mask] ** 2).mean(0))
    jacobian = jacobian[mask] / np.where(spread > 0, spread, 1)[:, None]
    if (flat := ~jacobian.any(0)).any():
        cause = (
            f"do not change with {quoted(np.array(names.params)[flat])} (a step function has no derivative)"
        )
    else:
        reason = _first_dependence(jacobian, names.params)
        cause = "cannot tell the parameters apart" + (f": in their derivatives, {reason}" if reason else "")
    return EstimationError(f"The model is under-identified at {at}: the moments {cause}. {_RESTART}")


def _collinear_instruments(instruments: Array | None, names: Names, mask: np.ndarray) -> str:
    if instruments is None:
        return ""
    labels = np.array([name for kind, name, _ in names.groups if kind == "instrument"], object)
    by_equation = (used for used in mask.reshape(-1, len(labels)) if used.any())
    return next(
        filter(None, (_first_dependence(instruments[:, used], tuple(labels[used])) for used in by_equation)),
        "",
    )


def _first_dependence(matrix: Array, names: tuple[str, ...]) -> str:
    lengths = np.linalg.norm(matrix, axis=0)
    if not lengths.all():
        return f"{names[lengths.argmin()]!r} is 0 in every row"
    triangle = triangle_of(matrix / lengths)
    redundant = np.diag(triangle) ** 2 <= pivot_tolerance(triangle.dtype)
    j = int(redundant.argmax())
    return dependence(triangle, j, j, names) if redundant.any() else ""
