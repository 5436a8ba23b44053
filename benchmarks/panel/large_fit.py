"""One system GMM fit with 10 periods and 100 instruments, as the units grow tenfold."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.panel.peer import NO_PEER, PYDYNPD, in_process, pydynpd
from benchmarks.timing import result

FORMULA = "y ~ lag(y, 1) + x + w + v"
OPTIONS = {
    "unit": "id",
    "time": "t",
    "gmm": {"y": (2, None), "x": (1, None)},
    "iv": ["w", "v"],
    "system": True,
}
COMMAND = "y L1.y x w v | gmm(y, 2:.) gmm(x, 1:.) iv(w v)"


def panel(units):
    rng = np.random.default_rng(0)
    effect, periods = rng.normal(size=units), []
    y = x = error = np.zeros(units)
    for period in range(-20, 11):
        x = 0.5 * x + 0.3 * effect + 0.4 * error + rng.normal(size=units)
        w, v, error = rng.normal(size=(3, units))
        y = 0.5 * y + 0.4 * x + 0.3 * w - 0.2 * v + effect + error
        if period > 0:
            periods.append(
                pd.DataFrame({"id": np.arange(units), "t": period, "y": y, "x": x, "w": w, "v": v})
            )
    return pd.concat(periods).sort_values(["id", "t"]).round(5)


def run(quick):
    sizes, seconds = (1_000, 10_000) if quick else (10_000, 100_000), []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "panel.csv"
        for units in sizes:
            panel(units).to_csv(file, index=False)
            ours = in_process(
                sys.executable, "gmmjax_side.py", file=str(file), formula=FORMULA, options=OPTIONS
            )
            seconds.append(ours["fits"][0]["seconds"])
        theirs = PYDYNPD and pydynpd(file, ["id", "t"], [COMMAND])
    (fit,) = ours["fits"]
    case = f"panel, one fit: {sizes[1]:,} units, 10 periods, {fit['instruments']} instruments"
    check = f"{seconds[1] / seconds[0]:.1f} times the time at {sizes[0]:,} units"
    check += f"; {ours['kilobytes'] / 2**20:.2f} GB"
    if not theirs:
        return [{"case": case, "check": f"{seconds[1]:.2f} s, {check}; {NO_PEER}"}]
    (other,) = theirs["fits"]
    np.testing.assert_allclose(
        [*fit["slopes"], fit["j_stat"]], [*other["slopes"][:4], other["j_stat"]], rtol=1e-6
    )
    check += f" against {theirs['kilobytes'] / 2**20:.2f} GB; same estimates and J"
    return [result(case, "pydynpd", other["seconds"], seconds[1], "fit", 0.0, check)]
