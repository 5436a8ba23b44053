"""The sweep engine in a study and on one data set: homoskedastic 2SLS and RMSC on all subsets."""

import gmmjax as gj
from benchmarks.baselines import linearmodels_loop, sets_by_size
from benchmarks.linear_cases import REPEATED, by_rows, gaussian, one_data_set, replayed, study_against_numpy
from benchmarks.timing import result, timed, warm


def run(quick):
    k, reps, checked = (6, 100, 3) if quick else (12, 100_000, 50)
    study, chosen = study_against_numpy("sweep, GaussianIV", gaussian(k), k, "homoskedastic", reps, checked)
    ours = study["seconds_per_unit"]

    sets = [tuple(columns) for group in sets_by_size(k) for columns in group]
    rows = replayed(gaussian(k), 0)
    linearmodels_loop(*rows, sets[:1])
    best, spent = timed(lambda: linearmodels_loop(*rows, sets))
    assert best == chosen[0], "linearmodels chose another set"
    loop = result(
        study["case"], "a linearmodels loop", spent / len(sets), ours, "set", 0, "same set in 1 replication"
    )
    if quick:
        return [study, loop]

    own, _ = study_against_numpy(
        "sweep, a draw of every row", by_rows(k), k, "homoskedastic", 20_000, checked
    )
    wide_k, wide_reps = 24, 32
    select = gj.Select("rmsc", cov="homoskedastic", search="exhaustive")
    _, seconds, compiling = warm(
        lambda: gj.simulate(gaussian(wide_k), select, reps=wide_reps, progress=False), 3
    )
    per_set = seconds / (wide_reps * (2**wide_k - 1))
    case = f"sweep, GaussianIV, k = {wide_k}, {wide_reps} replications"
    model, alone = gj.LinearIV(*one_data_set(wide_k, 1000)), f"sweep, one data set, k = {wide_k}"
    _, once, waited = warm(lambda: gj.select(model, "rmsc", cov="homoskedastic", **REPEATED), 10)
    return [
        study,
        loop,
        own,
        result(case, f"gmmjax at k = {k}", ours, per_set, "set", compiling, "the same design"),
        result(alone, f"the study at k = {k}", ours, once / 2**wide_k, "set", waited, "the same criterion"),
    ]
