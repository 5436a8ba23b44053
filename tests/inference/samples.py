"""Small linear samples, and their diagnostics written out plainly."""

import numpy as np
import pandas as pd

import gmmjax as gj

COVARIANCES = ["homoskedastic", "robust", "cluster", gj.HAC(bandwidth=4)]


def iv_frame(seed=0, n=240, k=4, p=1, strength=0.3, spread=0.5, shared=0.0):
    """The true coefficients are 1. ``spread`` makes errors heteroskedastic, and ``shared`` clusters them."""
    rng, group = np.random.default_rng(seed), np.arange(n) // 4

    def normals(columns):
        return rng.normal(size=(n, columns)) + shared * rng.normal(size=(n // 4, columns))[group]

    z, w = normals(k), rng.normal(size=n)
    errors = normals(p + 1) * np.exp(spread * z[:, :1])
    x = strength * z @ (np.eye(k, p) + 0.5) + 0.6 * errors[:, :1] + errors[:, 1:] + w[:, None]
    return pd.DataFrame(
        {"y": x.sum(1) + w + errors[:, 0], "const": 1.0, "w": w, "group": group, "time": np.arange(n)}
        | {"weight": rng.uniform(0.5, 2, n), "site": group % 5}
        | {f"x{j + 1}": x[:, j] for j in range(p)}
        | {f"z{j + 1}": z[:, j] for j in range(k)}
    )


def iv_model(frame, controls=("const", "w"), **options):
    x, z = frame.filter(regex=r"^x\d"), frame.filter(regex=r"^z\d")
    layout = {"clusters": frame["group"], "time": frame["time"]}
    return gj.LinearIV(frame["y"], x, z, frame[list(controls)], **layout, **options)


def residuals(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values)[0]
