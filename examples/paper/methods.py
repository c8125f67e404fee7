"""The paper's six estimators, and ways to time and show them."""

import time

from matplotlib.figure import Figure

METHODS = {
    "Maxent": {"method": "maxent"},
    "Gamma": {"method": "gamma"},
    "GM": {"method": "gm"},
    "rGM γ≈0": {"method": "rgm", "gamma": 1e-5},
    "rGM γ=-0.5": {"method": "rgm"},
    "Fisher": {"method": "fisher"},
}


def timed(summary, **keywords):
    """Fit, and give the seconds too. The paper does not rescale."""
    start = time.perf_counter()
    model = summary.fit(rescale=False, **keywords)
    return model, time.perf_counter() - start


def panels(rows, columns, width=3.6, height=3.0, **options):
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def show(title, table, digits=4):
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)
