"""What XLA's compiler says of each kernel for an A100; and with a real card, its times and answers."""

from benchmarks.gpu import compiler
from benchmarks.gpu.cases import CASES
from benchmarks.gpu.on_a_card import against_the_cpu
from benchmarks.gpu.stand_in import A100_MEMORY
from gmmjax.engine.runtime import platforms

_MARK = "Compiler output for an A100 with 40 GB. These are not timings of a GPU."


def run(quick):
    sizes = {name: case.small if quick else case.full for name, case in CASES.items()}
    if "gpu" in platforms.available():
        timings = [against_the_cpu(name, CASES[name], size, quick) for name, size in sizes.items()]
    else:
        timings = [{"case": "Timings", "check": "none, since JAX sees no GPU"}]
    if not compiler.is_installed():
        return [{"case": _MARK, "check": f"none: first pip install {compiler.WHEELS}"}, *timings]
    return [*(_compiled(name, size) for name, size in sizes.items()), *timings]


def _compiled(name, size):
    # One failure must not lose the rest of a user's report.
    try:
        report = compiler.report(CASES[name], size, A100_MEMORY, spills=True)
    except Exception as error:
        return {"case": _MARK, "check": f"{name}, size {size}: FAILED to compile: {error!r}"}
    return {"case": _MARK, "check": f"{name}, size {size}: {report}", **report._asdict()}
