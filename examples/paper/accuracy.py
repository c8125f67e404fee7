"""NCEAS accuracy and time with Maxent's features, beside elapid."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from nceas_scores import REGIONS, load, score, summarize, surveyed
from scipy.stats import spearmanr

import xcba


def recipe(summary):
    """Average four models."""
    return xcba.average(
        [
            summary.fit(method="maxent", features="auto"),
            summary.fit(method="rgm", features="auto"),
            summary.fit(method="gamma", gamma=-0.25, features="auto"),
            summary.fit(method="maxent", features="h"),
        ]
    )


def target_group(region):
    """Use the sites of all species in the same group as the background."""
    data, models = load(region), {}
    for _, records in data.presence.groupby("group"):
        sites = records[data.background.columns].drop_duplicates(["x", "y"])
        models |= summarize(region, sites, records).fit(method="maxent", features="auto")
    return models


def with_elapid():
    """Fit elapid's defaults, and compare its ranking of the background with Maxent's here."""
    import elapid

    rows = []
    for region in REGIONS:
        data = load(region)
        layers = list(data.background.columns.drop(["x", "y"]))
        ours = summarize(region).fit(method="maxent", features="auto")
        coded = [layers.index(name) for name in data.categorical] or None
        for name, records in data.presence.groupby("species"):
            sites, found = surveyed(region, name)
            table = pd.concat([records[layers], data.background[layers]]).to_numpy()
            labels = np.repeat([1, 0], [len(records), len(data.background)])
            start = time.perf_counter()
            model = elapid.MaxentModel()
            model.fit(table, labels, categorical=coded)
            scores = np.ravel(model.predict(sites[layers].to_numpy()))
            seconds = time.perf_counter() - start
            theirs = np.ravel(model.predict(data.background[layers].to_numpy()))
            agreement = spearmanr(theirs, ours[name].predict(data.background))[0]
            rows.append((region, xcba.auc(scores[found], scores[~found]), seconds, agreement))
    return pd.DataFrame(rows, columns=["region", "auc", "seconds", "agreement"])


def row(table):
    tuned = table.region.isin(REGIONS[:3])
    means = {"all": table.auc.mean(), "AWT, CAN, NSW": table.auc[tuned].mean()}
    return (
        means
        | table[~tuned].groupby("region").auc.mean().to_dict()
        | {"seconds": table.seconds.sum()}
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", xcba.XcbaWarning)
    if "--elapid" in sys.argv:
        rows = {"elapid": row(table := with_elapid())}
        print("Spearman correlation with elapid:", table.agreement.describe().round(3).to_dict())
    else:
        fits = {
            "maxent, auto": lambda r: summarize(r).fit(method="maxent", features="auto"),
            "rgm, auto": lambda r: summarize(r).fit(features="auto"),
            "gamma -0.25, auto": lambda r: summarize(r).fit(
                method="gamma", gamma=-0.25, features="auto"
            ),
            "average of four": lambda r: recipe(summarize(r)),
            "maxent, auto, target group": target_group,
        }
        summarize("AWT").select("awt01").fit(features="auto")
        rows = {name: row(score(fit)) for name, fit in fits.items()}
    print(pd.DataFrame(rows).T.round(4).to_string())
