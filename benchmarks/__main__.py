"""Run benchmarks on whatever device JAX finds, and print its name with the results."""

import argparse
import importlib
import json
import os
import platform
import re
from pathlib import Path

import jax

NAMES = (
    "sweep",
    "weighted",
    "direct_effects.cost",
    "nonlinear",
    "user_functions",
    "simulated_intervals",
    "averaging_grid",
    "startup",
    "first_selection",
    "compiling.nearby_sizes",
    "panel",
    "scaling",
    "float32",
)
#: These take many minutes each, and run only when named.
LONG = ("compiling.break_even", "gpu", "panel.criteria", "pruned.reach", "pruned.soundness")


def hardware():
    device = jax.devices()[0]
    name = f"{jax.device_count()} x {device.device_kind}"
    if device.platform == "cpu":
        info = Path("/proc/cpuinfo")
        model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
        name = f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores"
    return f"{device.platform}: {name}; jax {jax.__version__}, Python {platform.python_version()}"


def duration(seconds):
    scale, unit = next(
        (pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "us")) if seconds >= pair[0]), (1e-9, "ns")
    )
    return f"{seconds / scale:.3g} {unit}"


def show(rows):
    case = None
    for row in rows:
        if row["case"] != case:
            case = row["case"]
            print(f"\n{case}")
            if "seconds_per_unit" in row:
                print(f"  gmmjax: {duration(row['seconds_per_unit'])} per {row['unit']}", end="")
                print(
                    f", after {row['compile_seconds']:.1f} s of compiling" if row["compile_seconds"] else ""
                )
        if "ratio" in row:
            print(f"  {row['ratio']:,.{0 if row['ratio'] >= 20 else 2}f}x {row['baseline']}", end="")
            print(f" ({duration(row['baseline_seconds_per_unit'])})", end="")
            if "first_call_ratio" in row:
                print(f", and {row['first_call_ratio']:,.2f}x on a first call", end="")
            print(f"; {row['check']}", flush=True)
        else:
            print(f"  {row['check']}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    known = ", ".join(NAMES + LONG)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {known}; by default all short ones")
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, to see that it runs; the ratios mean little"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*NAMES, *LONG}:
        parser.error(f"unknown benchmark {', '.join(sorted(unknown))}; choose from {known}")
    print(hardware())
    results = {}
    for name in arguments.names or NAMES:
        results[name] = importlib.import_module(f"benchmarks.{name}").run(arguments.quick)
        show(results[name])
    if arguments.json:
        arguments.json.write_text(json.dumps({"hardware": hardware(), **results}, indent=1))


if __name__ == "__main__":
    main()
