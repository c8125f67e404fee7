"""Test AUC and cost with linear features, by region and against the penalty."""

import numpy as np
import pandas as pd
from methods import METHODS, panels, show
from nceas_scores import REGIONS, score, summarize

MULTIPLIERS = (0.01, 0.1, 1, 10)


def scores(name, multiplier, regions):
    """Score a method at a multiple of Maxent's τ, which is ten times some methods' default."""
    factor = multiplier / default(name)
    table = score(lambda r: summarize(r).fit(regularization=factor, **METHODS[name]), regions)
    return table.assign(method=name, multiplier=multiplier)


def default(name):
    return 1 if name in ("Maxent", "Gamma", "rGM γ≈0") else 0.1


def run(folder, quick):
    regions, multipliers = (REGIONS[4:5], (0.1, 1)) if quick else (REGIONS, MULTIPLIERS)
    scores("Maxent", 1, regions[:1])
    table = pd.concat([scores(name, k, regions) for name in METHODS for k in multipliers])
    table.to_csv(folder / "nceas.csv", index=False)
    usual = table[np.isclose(table.multiplier, table.method.map(default))]
    auc, seconds = (
        usual.pivot_table(value, "region", "method", margins=True, sort=False).iloc[:, :-1]
        for value in ("auc", "seconds")
    )
    curves = table.pivot_table("auc", "multiplier", "method", sort=False)
    show("NCEAS: mean test AUC", auc)
    show("NCEAS: cost over Fisher's, with predictions", seconds.div(seconds.Fisher, axis=0), 1)
    show("NCEAS: mean test AUC by multiple of Maxent's τ", curves)
    print(f"{(~table.converged).sum()} of {len(table)} fits did not converge.")

    figure, ((left, right),) = panels(1, 2, 5, 3.6)
    auc.plot.bar(ax=left, rot=0, width=0.8, ylim=(0.5, 0.8), ylabel="mean test AUC", legend=False)
    # Gamma lies on Maxent, and Fisher on rGM near 0, so the second of each pair is dashed.
    styles = ["o-", ".--", "o-", "o-", "o-", ".--"]
    curves.plot(ax=right, style=styles, logx=True, xlabel="multiple of Maxent's τ", legend=False)
    figure.legend(right.lines, list(METHODS), loc="outside right", frameon=False)
    figure.savefig(folder / "nceas.png", dpi=100)
