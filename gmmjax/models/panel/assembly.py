"""From a panel's variables to well-scaled rows, without the dummies and instruments that say nothing new."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.panel.rows import UnitRows
from gmmjax.engine.panel.sample import PanelSample
from gmmjax.engine.panel.transforms import transformed
from gmmjax.errors import InputError, Option, counted, quoted
from gmmjax.models.panel.grid import Variables
from gmmjax.models.panel.instruments import Column, Equations
from gmmjax.models.panel.names import PanelNames, named_groups
from gmmjax.models.panel.specification import Specification

#: Residuals below this share of y are rounding error.
_PERFECT_FIT = 1e-12


class Blueprint(NamedTuple):
    """What is settled by looking at values: which controls and instruments there are."""

    names: PanelNames
    #: The controls in levels (m, T, N).
    controls: np.ndarray
    columns: list[Column]
    notes: tuple[str, ...]


def blueprint(variables: Variables, specification: Specification) -> tuple[Blueprint, PanelSample]:
    """For NumPy variables."""
    equations = Equations(variables, specification)
    controls, control_names = _controls(equations)
    m, params = len(controls), variables.names[:-1]
    columns = equations.columns(controls, control_names)
    if len(columns) == m:
        raise _too_few(0, params, equations)
    rows = _rows(equations, controls, columns)
    zhz = np.asarray(rows.zhz())
    kept, causes = independent_columns(zhz, np.array([column.own for column in columns]))
    nonzero = np.diag(zhz) > 0
    own = np.flatnonzero(kept)[m:]
    if len(own) < len(params):
        raise _too_few(len(own), params, equations)
    order = np.r_[own, np.flatnonzero(nonzero & ~kept), :m]
    places = {int(j): place for place, j in enumerate(order[: len(order) - m])}
    instruments = tuple(columns[j].instrument for j in places)
    names = PanelNames(
        moments=tuple(instrument.name for instrument in instruments),
        params=params,
        controls=control_names,
        dependent=variables.names[-1],
        groups=named_groups(instruments[: len(own)]),
        specification=specification,
        instruments=instruments,
        n_own=len(own),
        redundant=tuple((places[j], tuple(places[i] for i in causes[j] if i >= m)) for j in causes),
    )
    notes = []
    if collinear := [columns[j].instrument.name for j in causes if columns[j].own]:
        notes += [f"Left out {counted(len(collinear), 'collinear instrument')}: {quoted(collinear, most=6)}."]
    empty = [
        column.instrument for column, used in zip(columns, nonzero, strict=True) if column.own and not used
    ]
    if removed := [instrument.name for instrument in empty if instrument.kind == "iv"]:
        notes += [f"Left out the instrument {quoted(removed)}, which is 0 in every row of its equation."]
    sources = {instrument.source for instrument in instruments[: len(own)] if instrument.kind != "iv"}
    if idle := [entry.variable for entry in specification.gmm if entry.variable not in sources]:
        notes += [
            f"The lags given for {quoted(idle)} yield no instrument: they are unobserved, 0 or collinear."
        ]
    plan = Blueprint(names, controls, [columns[j] for j in order], tuple(notes))
    return plan, _scaled(rows.with_columns(order), zhz[np.ix_(order, order)], equations, controls)


def assembled(plan: Blueprint, variables: Variables) -> PanelSample:
    """For traced variables, with the plan of any others that are missing in the same places."""
    equations = Equations(variables, plan.names.specification)
    rows = _rows(equations, plan.controls, plan.columns)
    return _scaled(rows, rows.zhz(), equations, plan.controls)


def independent_columns(gram: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, dict[int, list[int]]]:
    """The wanted columns that earlier ones do not span; and for each other column that these span, which."""
    scale = np.sqrt(np.diag(gram))
    nonzero = scale > 0
    gram = gram / np.outer(*[np.where(nonzero, scale, 1)] * 2)
    tolerance, factor, kept = pivot_tolerance(gram.dtype), np.zeros(gram.shape), np.zeros(len(gram), bool)
    for j in np.flatnonzero(wanted & nonzero):
        rest = gram[:, j] - factor[:, :j] @ factor[j, :j]
        if rest[j] > tolerance:
            kept[j], factor[:, j] = True, rest / np.sqrt(rest[j])
    determined = np.flatnonzero(nonzero & ~kept & (1 - (factor**2).sum(1) <= tolerance))
    loadings = np.linalg.solve(factor[np.ix_(kept, kept)].T, factor[np.ix_(determined, kept)].T)
    return kept, {
        int(j): np.flatnonzero(kept)[np.abs(own) > 1e-6 * np.abs(own).max()].tolist()
        for j, own in zip(determined, loadings.T, strict=True)
    }


def _controls(equations: Equations) -> tuple[np.ndarray, tuple[str, ...]]:
    """The intercept and the time dummies that can be estimated. Raises if some regressor cannot be."""
    variables, specification = equations.variables, equations.specification
    complete, span = variables.complete, equations.n_periods
    plain_plm = specification.layout == "plm" and not specification.time_effects
    intercept = specification.system and variables.intercept and not plain_plm
    periods = np.flatnonzero(complete.any(1)) if specification.time_effects else np.arange(0)
    # The first period is the base, unless the levels have no intercept to stand for it.
    periods = periods[int(intercept or not specification.system) :]
    controls = np.concatenate([np.ones((int(intercept), span)), np.eye(span)[periods]])[..., None] * complete
    labels = [*["Intercept"] * intercept, *(f"{variables.time}[{variables.periods[t]}]" for t in periods)]
    m, labels = len(labels), [*labels, *variables.names]

    flat = equations.stacked(np.concatenate([controls, variables.w])).reshape(len(labels), -1)
    gram = np.asarray(flat @ flat.T)
    for name, left, level in zip(variables.names, np.diag(gram)[m:], variables.w, strict=True):
        if left <= _PERFECT_FIT**2 * (level**2).sum():
            if not level.any():
                raise InputError(f"{name!r} is 0 in every row in use. Remove it.")
            raise InputError(
                f"{name!r} does not change over time within any unit, so differencing removes it. "
                "Leave it out, or estimate it from the equation in levels with ",
                Option("system", True),
                ".",
            )
    kept, causes = independent_columns(gram[:-1, :-1], np.ones(len(gram) - 1, bool))
    for j in (j for j in causes if j >= m):
        given = "" if specification.system else "Once the fixed effects are removed, "
        hint = " It varies with time alone, as the time effects do." * (
            specification.time_effects and max(causes[j]) < m
        )
        raise InputError(
            f"The regressors are collinear. {given}{labels[j]!r} is a linear combination of "
            f"{quoted(labels[i] for i in causes[j])}.{hint} Leave one of them out."
        )
    return controls[kept[:m]], tuple(label for label, used in zip(labels[:m], kept[:m], strict=True) if used)


def _too_few(count: int, params: tuple[str, ...], equations: Equations) -> InputError:
    periods = len({row % equations.n_periods for row in equations.rows if row < equations.n_periods})
    return InputError(
        f"The model is under-identified: {counted(count, 'instrument')} for "
        f"{counted(len(params), 'regressor')}. The lags and the transform leave {counted(periods, 'period')} "
        f"of {equations.n_periods:,}, and the instruments must lie before those. Use more periods, shorter "
        "lags or more instruments."
    )


def _in_levels(variables: Variables, controls: np.ndarray) -> Array:
    return namespace(variables.w).concatenate([variables.w[:-1], controls, variables.w[-1:]])


def _rows(equations: Equations, controls: np.ndarray, columns: list[Column]) -> UnitRows:
    return equations.unit_rows(_in_levels(equations.variables, controls), len(controls), columns)


def _scaled(rows: UnitRows, zhz: Array, equations: Equations, controls: np.ndarray) -> PanelSample:
    """Instruments of size 1, regressors apart from the controls, and the OLS residual in place of y.

    Quadratic forms in (-theta, 1) then do not cancel, however well the model fits.
    """
    xp, variables, m = namespace(rows), equations.variables, len(controls)
    order, p, count = len(rows.w), len(variables.w) - 1, equations.present.sum()
    flat = rows.w.reshape(order, -1)
    gram = flat @ flat.T
    # Row a of ``change`` makes the new column a from the old ones.
    loadings = xp.linalg.solve(gram[p:-1, p:-1], gram[p:-1, :p]).T if m else xp.zeros((p, 0))
    change = xp.block([[xp.eye(p), -loadings, xp.zeros((p, 1))], [xp.eye(order)[p:-1]]])
    ols = change.T @ xp.linalg.solve(change @ gram @ change.T, change @ gram[:, -1])
    change = xp.concatenate([change, (xp.eye(order)[-1] - ols)[None]])
    flat = change @ flat
    scale = xp.sqrt(xp.einsum("ar,ar->a", flat, flat) / count)
    if xp is np and scale[-1] ** 2 <= _PERFECT_FIT**2 * gram[-1, -1] / count:
        raise InputError(
            f"The regressors fit {variables.names[-1]!r} exactly, so there is no error to model."
        )
    flat /= scale[:, None]
    change = change / scale[:, None]
    # The residual is v' change w / change[-1, -1], in which y has the weight 1.
    to_user = (scale[-1] * change[:, :-1].T * np.r_[np.ones(order - 1), -1])[np.r_[p : p + m, :p]]

    z_scale = xp.sqrt(xp.diag(zhz) / variables.complete.shape[1])
    cells = rows.cells / z_scale[np.array(rows.pattern.cell_columns), None]
    differences = None
    if equations.specification.transform != "differences":
        levels = xp.tensordot(change, _in_levels(variables, controls), 1)
        differences = transformed(levels, variables.complete, "differences")
    return PanelSample(
        rows=replace(rows, cells=cells, w=flat.reshape(rows.w.shape)),
        present=equations.present[equations.rows],
        other_differences=differences,
        known_zhz=zhz / xp.outer(z_scale, z_scale),
        to_coefficients=to_user,
        z_scale=z_scale,
        y_scale=scale[-1],
        n_controls=m,
    )
