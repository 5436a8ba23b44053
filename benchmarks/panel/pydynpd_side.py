"""pydynpd's side of the panel benchmark. It runs in pydynpd's own environment, and so imports no gmmjax.

Reads a job as JSON from its input, and prints each command's seconds, slopes and Hansen's J.
"""

import contextlib
import io
import json
import sys
import time

import pandas as pd
from memory import peak_kilobytes
from pydynpd import regression


def main():
    job = json.load(sys.stdin)
    frame, found = pd.read_csv(job["file"]), []
    for command in job["commands"]:
        began = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            model = regression.abond(command, frame.copy(), job["identifiers"]).models[0]
        seconds = time.perf_counter() - began
        slopes = model.regression_table["coefficient"].tolist()
        found.append({"seconds": seconds, "slopes": slopes, "j_stat": float(model.hansen.test_value)})
    json.dump({"fits": found, "kilobytes": peak_kilobytes()}, sys.stdout)


if __name__ == "__main__":
    main()
