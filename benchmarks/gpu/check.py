"""Compile kernels for an A100, and fail if one does not compile or would use the card badly."""

import argparse
import multiprocessing
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.gpu import compiler
from benchmarks.gpu.cases import CASES
from benchmarks.gpu.stand_in import A100_MEMORY

#: A small search gets little memory, and a small study many replications, so that the limit sizes the blocks.
SMALL_MEMORY, MANY_REPS = 2**24, 10**6


def checked(arguments, name):
    """Whether the case passes, and what to say of it."""
    case = CASES[name]
    size, memory = case.full if arguments.full else case.small, A100_MEMORY
    if not arguments.full:
        case, memory = (case._replace(reps=MANY_REPS), memory) if case.reps else (case, SMALL_MEMORY)
    dump = arguments.dump and f"{arguments.dump}/{name}"
    try:
        report = compiler.report(case, arguments.size or size, memory, arguments.spills, dump)
    except Exception:
        return False, f"FAILED to compile\n{traceback.format_exc()}"
    return not report.faults(), "".join([str(report), *(f"\n  FAILED: {fault}" for fault in report.faults())])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.check", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--full", action="store_true", help="realistic sizes, and the whole card's memory")
    parser.add_argument("--size", type=int, help="another number of instruments")
    parser.add_argument("--spills", action="store_true", help="also count spilled registers")
    parser.add_argument("--dump", metavar="FOLDER", help="keep the compiler's listings here")
    parser.add_argument("--processes", type=int, default=1, help="how many cases to compile at once")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"unknown case {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")
    if not compiler.is_installed():
        parser.error(f"the compiler is missing: pip install {compiler.WHEELS}")
    names, failed = arguments.names or list(CASES), []
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        for name, (passed, text) in zip(names, pool.map(partial(checked, arguments), names), strict=True):
            print(f"{name}: {text}", flush=True)
            failed += [] if passed else [name]
    sys.exit(f"Not ready for a GPU: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
