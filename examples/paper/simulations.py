"""Squared error and cost on the three simulated cases, with no penalty."""

from itertools import product

import pandas as pd
from methods import METHODS, panels, show, timed

import xcba

CASES, RHOS = ("poisson", "gaussian", "uniform"), (0.0, 0.5)


def repeat(case, rho, seed):
    data = xcba.datasets.simulation(case, rho=rho, seed=seed)
    summary = xcba.Summary.from_tables(data.background, data.presence)
    for name, keywords in METHODS.items():
        try:
            model, seconds = timed(summary, tau=0, **keywords)
        except xcba.XcbaError as error:
            if "no minimum" not in str(error):
                raise
            yield case, rho, name, None, None, True
            continue
        yield case, rho, name, ((model.coef - data.coef) ** 2).sum(), seconds, model.converged


def run(folder, quick):
    list(repeat("gaussian", 0.0, 0))
    jobs = product(CASES, RHOS, range(2 if quick else 100))
    columns = ["case", "rho", "method", "error", "seconds", "converged"]
    table = pd.DataFrame([row for job in jobs for row in repeat(*job)], columns=columns)
    table.to_csv(folder / "simulations.csv", index=False)
    error, seconds = (
        table.pivot_table(value, ["case", "rho"], "method", "median", sort=False)
        for value in ("error", "seconds")
    )
    show("Simulations: median squared error", error)
    show("Simulations: median cost over Fisher's", seconds.div(seconds.Fisher, axis=0), 1)
    unbounded = table[table.error.isna()].groupby(["method", "case", "rho"]).size()
    show("Simulations: fits with no minimum", unbounded)
    print(f"Fisher takes {1000 * seconds.Fisher.median():.1f} ms.")
    print(f"{(~table.converged).sum()} of {len(table)} fits did not converge.")

    figure, grid = panels(len(RHOS), len(CASES))
    for ax, (rho, case) in zip(grid.flat, product(RHOS, CASES), strict=True):
        own = table[(table.case == case) & (table.rho == rho)].dropna()
        ax.boxplot([own.error[own.method == name] for name in METHODS], flierprops={"ms": 3})
        ax.set_xticks(range(1, len(METHODS) + 1), METHODS, rotation=35, ha="right")
        ax.set(yscale="log", title=f"{case}, ρ = {rho:g}")
    figure.supylabel("squared error")
    figure.savefig(folder / "simulations.png", dpi=100)
