"""gmmjax's side of the large fit. It reads the same job as pydynpd's side, and prints the same figures."""

import json
import sys
import time

import pandas as pd
from memory import peak_kilobytes

import gmmjax as gj


def fitted(frame, job):
    """From the frame to the summary, whose tests pydynpd also prints."""
    began = time.perf_counter()
    fit = gj.fit(gj.DynamicPanel(job["formula"], frame, **job["options"]))
    fit.summary()
    seconds = time.perf_counter() - began
    slopes = fit.params.drop("Intercept").tolist()
    return {"seconds": seconds, "slopes": slopes, "j_stat": fit.j_stat.stat, "instruments": fit.n_instruments}


def main():
    job = json.load(sys.stdin)
    frame = pd.read_csv(job["file"])
    fitted(frame[frame["id"] < 500], job)  # the imports are not timed, on either side
    fits = [fitted(frame, job)]
    json.dump({"fits": fits, "kilobytes": peak_kilobytes()}, sys.stdout)


if __name__ == "__main__":
    main()
