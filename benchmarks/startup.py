"""The time to a first answer: ``gmmjax select`` on the Card data, beside importing JAX and pandas.

The goals are at most twice the baseline's time with the compilation cache warm (a ratio of 0.5 or more), and
at most four times with it cold (0.25 or more).
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.resources import files

FORMULA = (
    "lwage ~ exper + expersq + black + south + smsa"
    " + [educ ~ nearc2 + nearc4 + fatheduc + motheduc + momdad14 + libcrd14]"
)
#: Each case's flags, and the score that it must give.
CASES = {
    "homoskedastic": (["--criterion", "rmsc", "--cov", "homoskedastic"], -0.94178295),
    "default options": ([], -0.85140971),
}


def timed(arguments, cache):
    """The seconds that a fresh Python takes, and what it prints."""
    environment = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    start = time.perf_counter()
    finished = subprocess.run(
        [sys.executable, *arguments],
        env=environment | {"XDG_CACHE_HOME": cache},
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - start, finished.stdout


def run(quick: bool) -> list[dict]:
    rows = []
    for name, (flags, score) in CASES.items():
        command = [
            "-m",
            "gmmjax",
            "select",
            str(files("gmmjax.data") / "card.csv"),
            FORMULA,
            *flags,
            "--json",
        ]
        runs = {"baseline": [], "cold": [], "warm": []}
        for _ in range(1 if quick else 5):
            with tempfile.TemporaryDirectory() as cache:
                for kind, results in runs.items():
                    results.append(
                        timed(["-c", "import jax, pandas"] if kind == "baseline" else command, cache)
                    )
        seconds = {kind: statistics.median(taken for taken, _ in results) for kind, results in runs.items()}
        for kind in ("warm", "cold"):
            scores = [json.loads(printed)["score"] for _, printed in runs[kind]]
            if not all(math.isclose(found, score, abs_tol=1e-8) for found in scores):
                raise AssertionError(f"{name}: the scores {scores} should be {score}")
            rows.append(
                {
                    "case": f"gmmjax select on Card, {name}, {kind} cache",
                    "baseline": "importing jax and pandas",
                    "baseline_seconds_per_unit": seconds["baseline"],
                    "seconds_per_unit": seconds[kind],
                    "unit": "run",
                    "ratio": seconds["baseline"] / seconds[kind],
                    "compile_seconds": max(seconds[kind] - seconds["warm"], 0.0),
                    "check": f"score {scores[0]:.8f}, as expected",
                }
            )
    return rows


if __name__ == "__main__":
    print(json.dumps(run("--quick" in sys.argv), indent=2))
