"""Dynamic panels against pydynpd 0.2.2, which needs NumPy 1 and so an environment of its own.

Set PYDYNPD_PYTHON to that environment's Python. Without it, gmmjax alone is timed.
"""

from benchmarks.panel import large_fit, selection


def run(quick):
    return [*selection.run(quick), *large_fit.run(quick)]
