"""Cheng, Liao and Shi's grid of 127 directions by 51 strengths, whose points share their draws."""

import jax
import numpy as np
from scipy.special import chdtri

from benchmarks.timing import result, timed, warm
from gmmjax.papers.base import Run
from gmmjax.papers.cheng_liao_shi import STRENGTHS, THETA, Design, grid_study

ESTIMATORS = ("averaging", "james_stein", "pretest")


def numpy_losses(y, x, ingredients, points):
    """One draw's losses at each c in ``points``. The valid moments are fitted once."""
    n, (valid, clean, dirty) = len(y), np.split(ingredients, [12, 18], axis=1)
    critical = chdtri(18 - 6, 0.01)

    def covariance(z, residuals):
        moments = z * residuals[:, None]
        moments -= moments.mean(0)
        return moments.T @ moments / n

    def gmm(zx, zy, s):
        weighted = np.linalg.solve(s, zx).T
        return np.linalg.solve(weighted @ zx, weighted @ zy)

    zx, zy = valid.T @ x / n, valid.T @ y / n
    pilot = y - x @ gmm(zx, zy, np.eye(12))
    theta = gmm(zx, zy, covariance(valid, pilot))
    residuals = y - x @ theta
    variance = np.linalg.inv(zx.T @ np.linalg.solve(covariance(valid, residuals), zx))
    losses = []
    for c in points:
        z = np.hstack([valid, np.sqrt(1 - c**2) * clean + c * dirty])
        zx, zy, s = z.T @ x / n, z.T @ y / n, covariance(z, pilot)
        full = gmm(zx, zy, s)
        mean, gap = zy - zx @ full, full - theta
        saved = np.linalg.eigvalsh(
            variance - np.linalg.inv(zx.T @ np.linalg.solve(covariance(z, residuals), zx))
        )
        distance, trace = n * gap @ gap, saved.sum()
        shrunk = min(max((trace - 2 * saved[-1]) / distance, 0), 1)
        weights = trace / (distance + trace), shrunk, n * mean @ np.linalg.solve(s, mean) <= critical
        losses.append([np.sum((theta + weight * gap - THETA) ** 2) for weight in weights])
    return np.array(losses)


def run(quick):
    design = Design("S1", 100 if quick else 500)
    reps, checked, stride = (4, 2, 200) if quick else (2_000, 4, 5)
    points = (design.directions[:, None] * STRENGTHS[:, None]).reshape(-1, 6)
    _, seconds, compiling = warm(lambda: grid_study(design, Run(reps, progress=False)), 1 if quick else 2)

    with jax.enable_x64(True):
        keys = [jax.random.fold_in(jax.random.key(0), number) for number in range(checked)]
        draws = [jax.device_get(design.rows(key)) for key in keys]
    plain, spent = timed(lambda: [numpy_losses(*rows, points[::stride]) for rows in draws], 2)
    ours = grid_study(design, Run(checked, progress=False)).summary()
    ours = ours.pivot(index=["direction", "c0"], columns="measure", values="value")[list(ESTIMATORS)]
    np.testing.assert_allclose(ours[::stride], np.mean(plain, axis=0), rtol=1e-8)

    sample = checked * len(points[::stride])
    case = f"averaging grid, design S1, n = {design.n}, {len(points):,} points, {reps:,} replications"
    check = f"the same three losses at {len(points[::stride]):,} points, over {checked} replications"
    unit = "replication of a point"
    return [
        result(case, "a NumPy loop", spent / sample, seconds / (reps * len(points)), unit, compiling, check)
    ]
