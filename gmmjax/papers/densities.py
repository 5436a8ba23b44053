"""Kernel densities of simulated estimates, for the papers' figures."""

import numpy as np
import pandas as pd
from scipy.stats import iqr, norm

_POINTS = 200
#: The share of each sample's draws that may lie beyond either end of the plot; IV has heavy tails.
_TAIL = 0.005


def densities(draws: pd.DataFrame, column: str) -> pd.DataFrame:
    """``value`` and ``mc_se`` of each ``procedure``'s density of ``column``, at shared ``point``s.

    The kernel is Gaussian, with Silverman's bandwidth. Failed replications are left out.
    """
    samples = draws.dropna(subset=column).groupby("procedure", sort=False)[column]
    points = np.linspace(samples.quantile(_TAIL).min(), samples.quantile(1 - _TAIL).max(), _POINTS)
    parts = []
    for procedure, sample in samples:
        bandwidth = 0.9 * min(sample.std(), iqr(sample, scale="normal")) * len(sample) ** -0.2
        kernels = pd.DataFrame(norm.pdf(points, sample.to_numpy()[:, None], bandwidth))
        columns = {"procedure": procedure, "point": points, "value": kernels.mean(), "mc_se": kernels.sem()}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
