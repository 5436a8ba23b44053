"""A small exponential-mean model, and a slow fit of one of its sets by SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import gmmjax as gj

INSTRUMENTS = ["const", "z1", "z2", "z3", "bad"]
START = {"level": 0.0, "slope": 0.0}


def exponential_frame(n=300, seed=0):
    """z1 to z3 are valid, and ``bad`` moves with the error."""
    rng = np.random.default_rng(seed)
    z1, z2, z3, z4, v, e = rng.normal(size=(6, n))
    x = 0.6 * z1 + 0.5 * z2 + 0.4 * z3 + 0.4 * z4 + 0.5 * v
    u = 0.2 * v + 0.3 * e
    columns = {"y": np.exp(0.5 + 0.3 * x + u), "x": x, "const": 1.0, "z1": z1, "z2": z2, "z3": z3}
    return pd.DataFrame(columns | {"bad": z4 + 1.5 * u, "group": np.arange(n) // 6})


def exponential(theta, data):
    return data["y"] * jnp.exp(-theta["level"] - theta["slope"] * data["x"]) - 1


def exponential_model(frame=None, start=START, **options):
    return gj.NonlinearIV(
        exponential, exponential_frame() if frame is None else frame, INSTRUMENTS, start, **options
    )


def exponential_rows(frame, names):
    y, x, z = frame["y"].to_numpy(), frame["x"].to_numpy(), frame[list(names)].to_numpy()
    return lambda theta: z * (y * np.exp(-theta[0] - theta[1] * x) - 1)[:, None]


def slow_jacobian(rows, theta):
    """By complex steps, which are exact to rounding."""
    return np.column_stack(
        [rows(theta + 1e-20j * along).mean(0).imag / 1e-20 for along in np.eye(len(theta))]
    )


def slow_minimum(rows, covariance, start, bounds=(-np.inf, np.inf)):
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return least_squares(
        lambda theta: root @ rows(theta).mean(0),
        start,
        lambda theta: root @ slow_jacobian(rows, theta),
        bounds,
        **tight,
    ).x


def slow_two_step(rows, first, start):
    """The estimate, V and J under the centred robust S. ``first`` is the inverse of the first weight."""
    theta = slow_minimum(rows, first, start)
    s = np.cov(rows(theta).T, bias=True)
    theta = slow_minimum(rows, s, theta)
    g, jacobian = rows(theta).mean(0), slow_jacobian(rows, theta)
    variance = np.linalg.inv(jacobian.T @ np.linalg.solve(s, jacobian))
    return theta, variance, len(rows(theta)) * g @ np.linalg.solve(s, g)


def slow_exponential(frame, names):
    z = frame[list(names)].to_numpy()
    return slow_two_step(exponential_rows(frame, names), z.T @ z / len(z), np.array([0.5, 0.3]))
