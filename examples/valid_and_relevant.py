"""Which criterion finds the right instruments, when some are invalid and some irrelevant?

z1 to z3 are valid and relevant, z4 and z5 are valid but irrelevant, and z6 is invalid. The errors are
heteroskedastic. A validity criterion should find z1 to z5, and validity then relevance z1 to z3.
"""

import argparse

import jax
import jax.numpy as jnp

import gmmjax as gj

VALID = ("z1", "z2", "z3", "z4", "z5")
RIGHT_SET = {"GMM-BIC": VALID, "GMM-AIC": VALID, "valid, then relevant": VALID[:3]}


def draw(key, n):
    noise = jax.random.normal(key, (n, 8))
    z, e, v = noise[:, :6], noise[:, 6], noise[:, 7]
    u = e * jnp.sqrt(0.5 + 0.5 * z[:, 3] ** 2) + 0.3 * z[:, 5]
    x = z @ jnp.array([0.5, 0.5, 0.5, 0.0, 0.0, 0.5]) + 0.5 * e + v
    return gj.LinearIV(x + u, x, z)


def hit_rates(sizes, reps):
    procedures = {
        "GMM-BIC": gj.Select("gmm_bic"),
        "GMM-AIC": gj.Select("gmm_aic"),
        "valid, then relevant": gj.Select(gj.ValidThenRelevant("gmm_bic", "rmsc")),
    }
    chosen = gj.simulate(draw, procedures, truth=1.0, grid={"n": sizes}, reps=reps).frequencies()
    hits = chosen[chosen["selected"] == chosen["procedure"].map(RIGHT_SET)]
    return hits.pivot(index="n", columns="procedure", values="value").fillna(0.0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one sample size, and few replications")
    sizes, reps = ([200], 100) if parser.parse_args().quick else ([100, 1_000, 10_000], 2_000)
    print(f"Share of {reps:,} replications that find the right set")
    print(hit_rates(sizes, reps).round(3))
