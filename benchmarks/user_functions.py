"""A warm call with a user's function, which is traced again each time so that an edit takes effect.

The goal is that this costs at most 20% or 50 ms, whichever is more. Run as a script, this file prints the
times alone and uses only public names, so it can time another release too.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import gmmjax as gj
from benchmarks.timing import in_turns, result, timed


def exponential(b, data):
    return data["y"] * jnp.exp(-b[0] - b[1] * data["x"]) - 1


def integrated(b, data):
    """A longer function: a mixed logit's share, by a loop over nodes that Python unrolls."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    shares = (jax.nn.sigmoid(b[0] + (b[1] + 0.2 * node) * data["x"]) for node in nodes)
    return data["share"] - sum(w * share for w, share in zip(weights / weights.sum(), shares, strict=True))


def own_bic(fit):
    return fit.j_stat - (fit.size - 1) * jnp.log(500.0)


def calls():
    normals = np.random.default_rng(0).normal(size=(500, 8))
    z = np.column_stack([np.ones(500), normals[:, :5]])
    x = 0.4 * normals[:, :5].sum(1) + 0.5 * normals[:, 5]
    noise = 0.2 * normals[:, 6]
    data = {"x": x, "y": np.exp(0.3 * x + noise), "share": 1 / (1 + np.exp(-0.5 * x - noise))}
    short, long = (gj.NonlinearIV(f, data, z, start=[0.1, 0.1]) for f in (exponential, integrated))
    linear = gj.LinearIV(0.5 * x + noise, x, normals[:, :5])
    return {
        "fit, a short residual function": lambda: gj.fit(short).j_stat,
        "select, a short residual function": lambda: gj.select(short, "gmm_bic").score,
        "fit, a long residual function": lambda: gj.fit(long).j_stat,
        "select, a long residual function": lambda: gj.select(long, "gmm_bic").score,
        "select, a criterion function": lambda: gj.select(linear, own_bic).score,
    }


def run(quick: bool) -> list[dict]:
    from gmmjax.engine.runtime.memo import one_call

    rows = []
    for name, call in list(calls().items())[: 1 if quick else None]:
        expected, first = timed(call)
        (seconds,) = in_turns([call], 5, stretch=0.2)
        with one_call():  # calls inside it share their traces
            if str(call()) != str(expected):
                raise AssertionError(f"{name}: the result has changed")
            (trusting,) = in_turns([call], 5, stretch=0.2)
        check = f"the same result; tracing again adds {1000 * (seconds - trusting):.0f} ms"
        rows.append(result(name, "without tracing again", trusting, seconds, "call", first - seconds, check))
    return rows


if __name__ == "__main__":
    for name, call in calls().items():
        call()
        seconds = []
        for _ in range(15):
            began = time.process_time()
            call()
            seconds.append(time.process_time() - began)
        print(f"{name}: {1000 * np.median(seconds):.1f} ms of CPU time")
