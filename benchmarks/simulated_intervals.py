"""DiTraglia's Table 10: the two-step interval after FMSC, at 35 designs, with 1,000 draws each."""

import itertools

import jax
import numpy as np
from scipy.special import ndtri

import gmmjax as gj
from benchmarks.timing import result, timed, warm

N, DRAWS, BETA, RANK = 500, 1000, 0.5, 25
#: The loop tries as many values of tau as gmmjax does for one limit.
TAUS = 64
GRID = {"gamma": [i / 5 for i in range(7)], "rho": [i / 10 for i in range(5)]}
POINTS = list(itertools.product(*GRID.values()))


def columns(normals, gamma, rho):
    """y, x and z from standard normals (n, 6). NumPy or JAX arrays."""
    z, shared = normals[:, :4], 0.5 - gamma * rho
    u = rho * z[:, 3] + shared * normals[:, 4] + (1 - rho**2 - shared**2) ** 0.5 * normals[:, 5]
    x = 0.1 * z[:, :3].sum(1) + gamma * z[:, 3] + normals[:, 4]
    return BETA * x + u, x, z


def draw(key, gamma, rho):
    return gj.LinearIV(*columns(jax.random.normal(key, (N, 6)), gamma, rho))


def numpy_interval(y, x, z, normals):
    """One replication, with every value of tau and every draw in one array."""
    zz, zx, zy = z.T @ z / N, z.T @ x / N, z.T @ y / N
    loadings = np.zeros((2, 4))
    for row, size in enumerate((3, 4)):
        weighted = np.linalg.solve(zz[:size, :size], zx[:size])
        loadings[row, :size] = weighted / (weighted @ zx[:size])
    estimates = loadings @ zy
    valid, full = (z * (y - estimate * x)[:, None] for estimate in estimates)
    omega, psi = np.cov(full.T, bias=True), np.eye(4)[3] - zx[3] * loadings[0]
    tau, spread, slope = np.sqrt(N) * valid[:, 3].mean(), psi @ omega @ psi, loadings[1, 3]
    variances = [a @ omega @ a for a in loadings]
    takes_full = slope**2 * (tau**2 - spread) + variances[1] < np.mean((valid @ loadings[0]) ** 2)

    m = np.linalg.cholesky(omega) @ normals
    taus = tau + ndtri(0.975) * np.sqrt(spread) * np.linspace(-1, 1, TAUS)[:, None]
    chosen = slope**2 * ((psi @ m + taus) ** 2 - spread) + variances[1] < variances[0]
    errors = np.where(chosen, loadings[1] @ m + slope * taus, loadings[0] @ m) / np.sqrt(N)
    ordered = np.partition(errors, (RANK - 1, DRAWS - RANK), axis=1)
    return estimates[int(takes_full)] - np.array([ordered[:, -RANK].max(), ordered[:, RANK - 1].min()])


def numpy_loop(reps):
    """Like gmmjax, it draws once for all the designs."""
    generator = np.random.default_rng(0)
    for _ in range(reps):
        data, normals = generator.normal(size=(N, 6)), generator.normal(size=(4, DRAWS))
        for point in POINTS:
            numpy_interval(*columns(data, *point), normals)


def replayed(number):
    """NumPy's intervals on the very draws of one of the study's replications."""
    with jax.enable_x64(True):
        seed = jax.random.key(0)
        data = np.asarray(jax.random.normal(jax.random.fold_in(seed, number), (N, 6)))
        own_key = jax.random.fold_in(jax.random.fold_in(seed, 2**32 - 1), number)
        normals = np.asarray(jax.random.normal(own_key, (4, DRAWS), "float32"))
    return [numpy_interval(*columns(data, *point), normals) for point in POINTS]


def run(quick):
    reps, sampled = (20, 2) if quick else (10_000, 50)
    interval = gj.SimulatedInterval("two_step", draws=DRAWS)
    select = gj.Select(gj.FMSC("x1", ["z1", "z2", "z3"]), estimator="2sls", intervals=interval, level=0.9)
    study, seconds, compiling = warm(
        lambda: gj.simulate(draw, select, truth=BETA, grid=GRID, reps=reps, progress=False), 1
    )
    _, baseline = timed(lambda: numpy_loop(sampled), 2)

    rows = study.replications().query("replication < @sampled").sort_values(["replication", "gamma", "rho"])
    limits = np.concatenate([replayed(number) for number in range(sampled)])
    gaps = np.abs(rows["two_step_width"] / np.diff(limits)[:, 0] - 1)
    # The two searches try different values of tau.
    assert gaps.mean() < 0.01, "the intervals differ from NumPy's"
    least = study.summary().query("measure == 'two_step_coverage'")["value"].min()
    return [
        result(
            f"DiTraglia's Table 10, {len(POINTS)} designs x {reps:,} replications",
            "a NumPy loop",
            baseline / (sampled * len(POINTS)),
            seconds / (reps * len(POINTS)),
            "interval",
            compiling,
            f"{len(gaps)} widths differ by {gaps.mean():.2%} on average; least coverage {least:.3f}",
        )
    ]
