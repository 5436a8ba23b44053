"""A consumption Euler equation (Hansen and Singleton, 1982), on simulated data or on your own.

    E[z (delta * R * growth ** -gamma - 1)] = 0

holds for each asset's gross real return R, gross consumption growth, and any z known a period earlier.

    python examples/euler_equation.py
    python examples/euler_equation.py my_data.csv --growth consrat --returns ewr vwr

The file needs a row for each period, in order, with growth and returns as ratios such as 1.004.
"""

import argparse

import numpy as np
import pandas as pd

import gmmjax as gj

TRUTH = {"delta": 0.97, "gamma": 2.0}


def simulated(periods):
    """Predictable growth, and two returns that the Euler equation prices exactly at ``TRUTH``."""
    rng = np.random.default_rng(0)
    shock, stock_news, bond_news = rng.normal(size=(3, periods))
    log_growth = np.full(periods, 0.02)
    for t in range(1, periods):
        log_growth[t] = 0.008 + 0.6 * log_growth[t - 1] + 0.03 * shock[t]
    discount = TRUTH["delta"] * np.exp(-TRUTH["gamma"] * log_growth)

    def priced(exposure, own_risk, news):
        # The surprise has mean 1 given the past, and moves with growth, so least squares would be biased.
        return np.exp(exposure * shock + own_risk * news - (exposure**2 + own_risk**2) / 2) / discount

    returns = {"stock": priced(0.04, 0.1, stock_news), "bond": priced(-0.05, 0.02, bond_news)}
    return pd.DataFrame({"growth": np.exp(log_growth), **returns})


def euler_model(frame, growth, returns):
    def residuals(theta, data):
        discount = theta["delta"] * data[growth] ** -theta["gamma"]
        return {name: discount * data[name] - 1 for name in returns}

    instruments = frame[[growth, *returns]].shift().add_suffix("_lag")
    instruments.insert(0, "const", 1.0)
    return gj.NonlinearIV(residuals, frame, instruments, start={"delta": 1.0, "gamma": 1.0})


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", help="a data file; without one, the data are simulated")
    parser.add_argument("--growth", default="growth", help="the column of gross consumption growth")
    parser.add_argument(
        "--returns", nargs="+", default=["stock", "bond"], help="the columns of gross returns"
    )
    parser.add_argument("--quick", action="store_true", help="fit only, and skip the selection")
    options = parser.parse_args()
    frame = gj.read_data(options.file) if options.file else simulated(2000)
    if absent := [name for name in (options.growth, *options.returns) if name not in frame]:
        parser.error(f"the data have no column {absent[0]!r}; name yours with --growth and --returns")

    model = euler_model(frame, options.growth, options.returns)
    fit = gj.fit(model)
    print(fit)
    print(fit.delta_method(lambda theta: {"elasticity of substitution": 1 / theta["gamma"]}))
    if not options.file:
        misses = (fit.params - pd.Series(TRUTH)) / fit.std_errors
        print(
            f"\nThe truth is {TRUTH}. The estimates miss it by {misses.round(2).to_dict()} standard errors."
        )

    # Lagged growth predicts little in real data. The S set holds however weak the instruments are.
    reach = np.linspace(-6, 6, 61)
    grid = {name: fit.params[name] + reach * fit.std_errors[name] for name in model.param_names}
    inside = fit.stock_wright_grid(grid).query("inside")
    print("\nThe 95% Stock-Wright set", "has no point on this grid." if inside.empty else "spans")
    if not inside.empty:
        print(inside[list(grid)].agg(["min", "max"]).T)

    if not options.quick:
        print(gj.select(model, "rmsc", gj.Subsets(keep="const", blocks="instrument")))


if __name__ == "__main__":
    main()
