"""Smoking and birth weight: an exponential mean with an endogenous regressor (Mullahy, 1997).

The model is bwght = exp(x'b) * u, with E[u | z] = 1. Dividing by the mean leaves a residual in which the
unobserved u stands alone, so E[z (bwght * exp(-x'b) - 1)] = 0 even though smoking moves with u.

    python examples/birth_weight.py
"""

import sys

import jax.numpy as jnp

import gmmjax as gj

EXOGENOUS = ["const", "parity", "white", "male"]
CANDIDATES = ["fatheduc", "motheduc", "faminc", "cigtax"]


def residuals(theta, data):
    index = sum(coefficient * data[name] for name, coefficient in theta.items())
    return data["bwght"] * jnp.exp(-index) - 1


def main():
    data = gj.load_data("bwght").assign(const=1)
    start = {"const": 4.7, "parity": 0, "white": 0, "male": 0, "cigs": 0}
    model = gj.NonlinearIV(residuals, data, EXOGENOUS + CANDIDATES, start)

    fit = gj.fit(model)
    print(fit)
    print(
        fit.delta_method(lambda theta: {"% change, 10 cigarettes a day": 100 * jnp.expm1(10 * theta["cigs"])})
    )

    if "--quick" not in sys.argv:
        # The exogenous regressors are their own instruments, so every set keeps them.
        print(gj.select(model, gj.ValidThenRelevant(), gj.Subsets(keep=EXOGENOUS)))


if __name__ == "__main__":
    main()
