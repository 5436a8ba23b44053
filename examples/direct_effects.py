"""Twelve of 21 correlated instruments affect the outcome directly. How often are the nine valid ones found?

    python examples/direct_effects.py
    gmmjax simulate examples/direct_effects.py --reps 200

The design is that of Windmeijer, Liang, Hartwig and Bowden (2021). Each selection scores all 2^21 - 1 sets.
"""

import sys

import numpy as np

import gmmjax as gj

DIRECT_EFFECTS = np.repeat([0.4, 0.2, 0.0], [6, 6, 9])
PLACES = np.arange(len(DIRECT_EFFECTS))
VALID = tuple(f"z{j + 1}" for j in PLACES[DIRECT_EFFECTS == 0])

draw = gj.GaussianIV(
    n=2000,
    pi=np.full(len(PLACES), 0.4),
    beta=1.0,
    rho=0.25,
    z_cov=0.5 ** np.abs(PLACES[:, None] - PLACES),
    alpha=DIRECT_EFFECTS,
    left_out="controls",
)
procedures = {
    "GMM-BIC": gj.Select("gmm_bic", cov="homoskedastic", search="exhaustive"),
    "the valid nine": gj.Estimate(VALID, cov="homoskedastic"),
    "all 21": gj.Estimate(cov="homoskedastic"),
}
grid = {"n": [500, 1000, 2000]}
reps = 1000


def main():
    study = gj.simulate(draw, procedures, grid=grid, reps=4 if "--quick" in sys.argv else reps)
    print(study.table(["median_bias", "rmse", "coverage"]))
    sets = study.frequencies()
    print("\nHow often GMM-BIC chooses exactly the valid nine:")
    print(sets.loc[sets["selected"] == VALID, ["n", "value", "mc_se"]].to_string(index=False))


if __name__ == "__main__":
    main()
