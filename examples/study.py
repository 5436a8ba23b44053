"""Does choosing instruments reduce the bias of 2SLS? Two of eight instruments are relevant.

    python examples/study.py
    gmmjax simulate examples/study.py --reps 20000 --measure coverage --plot coverage.png

The command reads the names draw, procedures, truth, grid and reps.
"""

import sys

import jax
import numpy as np

import gmmjax as gj

N_ROWS = 200
FIRST_STAGE = np.array([1.0, 0.5, 0, 0, 0, 0, 0, 0])
ENDOGENEITY = 0.8


def draw(key, strength):
    z_key, error_key = jax.random.split(key)
    z = jax.random.normal(z_key, (N_ROWS, len(FIRST_STAGE)))
    v, e = jax.random.normal(error_key, (2, N_ROWS))
    x = strength * (z @ FIRST_STAGE) + v
    u = ENDOGENEITY * v + (1 - ENDOGENEITY**2) ** 0.5 * e
    return gj.LinearIV(truth * x + u, x, z)


procedures = {
    "all eight": gj.Estimate(cov="homoskedastic"),
    "RMSC": gj.Select("rmsc", cov="homoskedastic"),
    "the relevant two": gj.Estimate(["z1", "z2"], cov="homoskedastic"),
}
truth = 1.0
grid = {"strength": [0.1, 0.15, 0.2, 0.3, 0.5]}
reps = 2000


def main():
    study = gj.simulate(draw, procedures, truth=truth, grid=grid, reps=20 if "--quick" in sys.argv else reps)
    print(study)
    print("\nThe sets that RMSC chooses most often:")
    print(study.frequencies().groupby("strength").head(2).to_string(index=False))


if __name__ == "__main__":
    main()
