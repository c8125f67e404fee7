"""The four public Japanese plants: maps, coefficients, paths and measures."""

import numpy as np
import pandas as pd
from methods import METHODS, panels, show, timed

import xcba


def measures(models, layers, cells):
    """Compare presence cells with all other cells, as the paper does."""
    for name, model in models.items():
        link = model.predict(layers, "link").values
        yield {
            "method": name,
            "auc": xcba.auc(link[cells], link[~cells & np.isfinite(link)]),
            "variables": np.count_nonzero(model.coef),
            "jeffreys": xcba.jeffreys(models["Maxent"], model),
            "lilliefors_p": model.diagnose().lilliefors_p,
        }


def draw(folder, species, models, layers):
    for kind in ("map", "coefficients", "path"):
        figure, grid = panels(2, 3, 5, 5.5 if kind == "coefficients" else 4.5)
        for ax, (name, model) in zip(grid.flat, models.items(), strict=True):
            if kind == "map":
                model.plot.map(layers, records=len(model.summary.presences) < 200, ax=ax)
            else:
                getattr(model.plot, kind)(ax=ax)
            ax.set_title(name)
        figure.suptitle(species.replace("_", " ").capitalize(), style="italic")
        figure.savefig(folder / f"{species}-{kind}.png", dpi=80)


def run(folder, quick):
    layers, records = xcba.datasets.japan()
    summary, rows = layers.cba.summarize(records, species="species", area=False), []
    for number, (species, own) in enumerate(records.groupby("species")):
        one, cells = summary.select(species), np.zeros(layers.rio.shape, bool)
        at = (layers.indexes[d].get_indexer(own[d], "nearest") for d in "yx")
        cells[tuple(at)] = True
        plain = {name: timed(one, **keywords)[0] for name, keywords in METHODS.items()}
        rescaled = {name: one.fit(**keywords) for name, keywords in METHODS.items()}
        for row in measures(plain, layers, cells):
            name = row["method"]
            row["seconds"] = np.median([timed(one, **METHODS[name])[1] for _ in range(5)])
            row["jeffreys_rescaled"] = xcba.jeffreys(plain["Maxent"], rescaled[name])
            rows.append({"species": species, **row})
        if not (quick and number):
            draw(folder, species, rescaled, layers)
    table = pd.DataFrame(rows)
    table.to_csv(folder / "japan.csv", index=False)
    means = table.drop(columns="species").groupby("method", sort=False).mean()
    show("Japan: means of four species", means.assign(cost=means.seconds / means.seconds.Fisher))
    print(f"The 24 fits take {table.seconds.sum():.2f} s.")
