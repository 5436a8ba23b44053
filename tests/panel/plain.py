"""Difference and system GMM the slow, plain way: dense matrices for one unit at a time."""

from types import SimpleNamespace

import numpy as np
import pandas as pd


def draw_panel(seed, units=120, periods=7, missing=0.0):
    """y on its lag, a predetermined x and an exogenous w, in shuffled rows with a share of them removed."""
    rng = np.random.default_rng(seed)
    effect, rows = rng.normal(size=units), []
    y = x = shock = np.zeros(units)
    for period in range(-20, periods):
        x = 0.5 * x + 0.3 * effect + 0.4 * shock + rng.normal(size=units)
        w, shock = rng.normal(size=units), rng.normal(size=units)
        y = 0.5 * y + 0.4 * x + 0.3 * w + effect + shock
        rows.append(pd.DataFrame({"id": np.arange(units), "t": 2000 + period, "y": y, "x": x, "w": w}))
    frame = pd.concat(rows[20:], ignore_index=True)
    return frame.sample(frac=1 - missing, random_state=seed)


def unit_matrices(frame, regressors, gmm, iv=(), system=False, collapse=False, transform="differences"):
    """For each unit y, X, Z, H, and the first differences of [X y]. Terms are (variable, lag)."""
    years = range(frame.t.min(), frame.t.max() + 1)
    span, units = len(years), []
    operator = transform_matrix(np.ones(span, bool), transform)
    for _, own in frame.groupby("id"):
        own = own.set_index("t").reindex(years)
        levels = np.column_stack([own[name].shift(lag) for name, lag in (*regressors, ("y", 0), *iv)])
        complete = ~np.isnan(levels).any(1)
        levels = np.column_stack([np.ones((span, int(system))), np.nan_to_num(levels)]) * complete[:, None]
        change = transform_matrix(complete, transform)
        present = np.r_[change.any(1), complete & system]
        stacked = np.vstack([change @ levels, levels]) * present[:, None]
        p = len(regressors) + system
        columns = [*stacked[:, :system].T, *stacked[:, p + 1 :].T]
        for name, (first, last) in gmm.items():
            series = [np.r_[own[name].shift(lag), np.zeros(span)] for lag in range(first, (last or span) + 1)]
            series += [np.r_[np.zeros(span), own[name].diff().shift(max(first - 1, 0))]] * system
            for values in np.nan_to_num(series) * present:
                columns += [values] if collapse else list(np.diag(values))
        loadings = np.vstack([operator, np.eye(span)])
        if present.any():
            differences = transform_matrix(complete, "differences") @ levels[:, : p + 1]
            units.append(
                (stacked[:, p], stacked[:, :p], np.array(columns).T, loadings @ loadings.T, differences)
            )
    used = np.any([z.any(0) for _, _, z, _, _ in units], axis=0)
    return [(y, x, z[:, used], h, differences) for y, x, z, h, differences in units]


def transform_matrix(complete, transform):
    matrix = np.zeros((len(complete), len(complete)))
    for t in np.flatnonzero(complete[:-1]):
        later = t + 1 + np.flatnonzero(complete[t + 1 :])
        if transform == "differences" and complete[t + 1]:
            matrix[t + 1, [t, t + 1]] = -1, 1
        elif transform == "deviations" and len(later):
            matrix[t + 1, t], matrix[t + 1, later] = 1, -1 / len(later)
            matrix[t + 1] *= np.sqrt(len(later) / (len(later) + 1))
    return matrix


def plain_panel_fit(units, center=False):
    """Both steps, with Windmeijer's derivative taken numerically."""
    a = np.array([z.T @ y for y, _, z, _, _ in units])
    b = np.array([z.T @ x for _, x, z, _, _ in units])

    def covariance(theta):
        moments = a - b @ theta
        moments = moments - center * moments.mean(0)
        return moments.T @ moments

    def influence(s):
        weighted = np.linalg.solve(s, b.sum(0))
        return np.linalg.solve(b.sum(0).T @ weighted, weighted.T)

    def update(theta):
        return influence(covariance(theta)) @ a.sum(0)

    def objective(theta, at=None):
        g = (a - b @ theta).sum(0)
        return g @ np.linalg.solve(covariance(theta if at is None else at), g)

    k1 = influence(sum(z.T @ h @ z for _, _, z, h, _ in units))
    first = k1 @ a.sum(0)
    s, second = covariance(first), update(first)
    k2 = influence(s)
    v1, v2 = k1 @ s @ k1.T, k2 @ s @ k2.T
    d = np.array([update(first + step) - update(first - step) for step in 1e-5 * np.eye(len(first))]).T / 2e-5
    corrected = v2 + d @ v2 + v2 @ d.T + d @ v1 @ d.T

    def serial_correlation(order):
        changes = np.array([unit[4] for unit in units])
        errors = changes @ np.append(-second, 1)
        products = (errors[:, order:] * errors[:, :-order]).sum(1)
        r = np.einsum("it,itp->p", errors[:, :-order], changes[:, order:, :-1])
        cross = r @ k2 @ ((a - b @ second).T @ products)
        return products.sum() / np.sqrt(products @ products - 2 * cross + r @ corrected @ r)

    return SimpleNamespace(
        first=first,
        first_cov=v1,
        params=second,
        plain_cov=v2,
        cov=corrected,
        j_stat=objective(second, first),
        ar=serial_correlation,
        update=update,
        objective=objective,
    )
