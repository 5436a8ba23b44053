"""The designs that the linear benchmarks share, and their comparison with batched NumPy."""

import jax
import numpy as np

import gmmjax as gj
from benchmarks.baselines import batched_numpy, sets_by_size
from benchmarks.timing import in_turns, result, warm

N_ROWS = 100
#: The settings for a search that is run many times, and so repays its fastest kernel.
REPEATED = {"search": "exhaustive", "compute": gj.Compute(unroll=True), "progress": False}


def first_stage(k):
    return np.r_[0.4, 0.3, 0.2, 0.1, np.zeros(k - 4)]


def gaussian(k):
    return gj.GaussianIV(N_ROWS, first_stage(k), beta=0.1)


def by_rows(k):
    """The same design as a user would write it, which draws every row."""

    def draw(key):
        normals = jax.random.normal(key, (N_ROWS, k + 2))
        z, v, e = normals[:, :k], normals[:, k], normals[:, k + 1]
        x = z @ first_stage(k) + v
        return gj.LinearIV(0.1 * x + 0.5 * v + 0.75**0.5 * e, x, z)

    return draw


def one_data_set(k, n):
    rng = np.random.default_rng(0)
    z, (v, e) = rng.normal(size=(n, k)), rng.normal(size=(2, n))
    x = z @ first_stage(k) + v
    return 0.1 * x + (0.5 * v + e) * np.sqrt(0.5 + z[:, 0] ** 2 / 2), x, z


def replayed(draw, replication):
    """The rows that a study with seed 0 drew."""
    with jax.enable_x64(True):
        model = draw(jax.random.fold_in(jax.random.key(0), replication))
        return np.array(model.y), np.array(model.endog[:, 0]), np.array(model.instruments)


def columns_of(names):
    return tuple(int(name[1:]) - 1 for name in names)


def study_against_numpy(case, draw, k, cov, reps, checked):
    """Our time includes the draws and the summary; the baseline gets its rows for nothing."""

    def study():
        select = gj.Select("rmsc", cov=cov, search="exhaustive")
        done = gj.simulate(draw, select, truth=0.1, reps=reps, progress=False)
        done.summary()
        return done

    done, _, compiling = warm(study, 1)
    ours = [columns_of(names) for names in done.replications()["selected"][:checked]]
    samples, n_sets = [replayed(draw, r) for r in range(checked)], sum(map(len, sets_by_size(k)))

    def baseline():
        return [batched_numpy(*rows, robust=cov == "robust") for rows in samples]

    assert ours == baseline(), "the baseline chose other sets"
    seconds, spent = in_turns([study, baseline], 7)
    per_set, check = seconds / (reps * n_sets), f"same sets in {checked} replications"
    case = f"{case}, k = {k}, {reps:,} replications"
    theirs = spent / (checked * n_sets)
    return result(case, "batched NumPy", theirs, per_set, "set", compiling, check, reps * n_sets), ours
