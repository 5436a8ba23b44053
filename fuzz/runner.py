"""The loop that the fuzzers share: seeded cases, a limit on each one's time, and a report."""

import argparse
import faulthandler
import itertools
import sys
import time
import traceback
from collections import Counter

import numpy as np

HANG_SECONDS = 60
MOST_FAULTS = 10


def run(one_case, description):
    """``one_case(rng)`` raises on a fault, and else may return a word for its outcome."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seconds", type=float, default=600, help="processor time to spend")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", type=int, help="run only this case of the seed")
    options = parser.parse_args()
    outcomes, start = Counter(), time.process_time()
    for case in itertools.count() if options.case is None else [options.case]:
        if time.process_time() - start > options.seconds or outcomes["FAULT"] >= MOST_FAULTS:
            break
        # This ends even a loop in compiled code, and shows where it was.
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        if sys.stderr.isatty():
            print(f"case {case}", end="\r", file=sys.stderr)
        try:
            outcomes[one_case(np.random.default_rng([options.seed, case])) or "passed"] += 1
        except Exception:
            outcomes["FAULT"] += 1
            print(f"--seed {options.seed} --case {case}\n{traceback.format_exc()}", flush=True)
    faulthandler.cancel_dump_traceback_later()
    counts = ", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.most_common())
    print(f"{outcomes.total():,} cases in {time.process_time() - start:.0f} s: {counts}")
    sys.exit(bool(outcomes["FAULT"]))
