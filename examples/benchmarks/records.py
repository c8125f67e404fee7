"""Read GBIF-style downloads of 50 columns, and refuse what is past each limit, under 2 GB."""

import resource
import sys
import time
import warnings
import zipfile

import numpy as np
import pandas as pd
from common import FOLDER, child, peak_megabytes, seconds, show

import xcba
from xcba import limits

NAMED = ["gbifID", "species", "locality", "occurrenceStatus", "eventDate"]
HEADER = [*NAMED, "decimalLatitude", "decimalLongitude", *(f"term{k}" for k in range(43))]


def download(path, rows):
    """Write tab-separated rows, some with a stray quote."""
    rng, rest = np.random.default_rng(0), "\t".join(["Some term", "", "12345"] * 14 + ["end"])
    with path.open("w") as out:
        out.write("\t".join(HEADER) + "\n")
        for k, (lat, lon) in enumerate(rng.uniform(-60, 60, (rows, 2)).tolist()):
            place = f'"Site {k}, 3 km N' if k % 50 == 0 else f"Site {k}"
            day = f"{1950 + k % 70}-{1 + k % 12:02}-{1 + k % 28:02}"
            out.write(f"{k}\tGenus sp{k % 5000}\t{place}\tPRESENT\t{day}\t{lat:.5f}\t{lon:.5f}\t")
            out.write(rest + "\n")


def reading():
    path, times = FOLDER / "gbif.csv", []
    for rows in (1_000_000, 5_000_000):
        download(path, rows)
        start = time.perf_counter()
        peak = child(__file__, "--read", str(path), str(rows))
        times.append((time.perf_counter() - start) / rows)
        show(f"read {rows:,} rows, {path.stat().st_size / 1e9:.2f} GB", times[-1] * rows, "s")
        show("peak memory", peak, "MB", "1500")
    path.unlink()
    show("time a row, 5 million / 1 million", times[1] / times[0], "x", "about 1")


def refusals():
    cube = xcba.datasets.virtual_landscape(4096, layers=2, sea=0)
    points, wide = [(20, 30), (21, 32), (25, 31)], pd.DataFrame(np.eye(100)).add_prefix("f")
    herd = pd.DataFrame({"x": 20, "y": 30, "species": np.arange(limits.SPECIES + 1)})
    sparse, archive = FOLDER / "huge.csv", FOLDER / "huge.zip"
    with sparse.open("wb") as out:
        out.truncate(limits.RECORD_FILE_BYTES + 1)
    with zipfile.ZipFile(archive, "w") as out:
        out.writestr("occurrence.txt", "x,y\n")
        out.filelist[0].file_size = limits.UNPACKED_BYTES + 1
    cases = {
        "features": lambda: xcba.Summary.from_tables(wide, wide).fit(features="lqp"),
        "classes": lambda: cube.cba.fit(points, categorical="bio1"),
        "species": lambda: cube.cba.fit(herd, species="species"),
        "sample size": lambda: cube.cba.fit(points, sample_size=limits.SAMPLE_SIZE + 1),
        "snapping": lambda: cube.cba.fit(points, snap=30),
        "record file": lambda: xcba.read_records(sparse),
        "archive": lambda: xcba.read_records(archive),
    }
    # The data segment covers all that is allocated, and leaves out mapped libraries.
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
    for name, case in cases.items():
        show(f"refuse too large: {name}", seconds(lambda case=case: refused(case)), "s")
    sparse.unlink()
    archive.unlink()


def refused(case):
    try:
        case()
    except xcba.XcbaError as error:
        if "limit" in str(error):
            return
        raise
    sys.exit("An input past a limit was accepted.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--read"]:
        with warnings.catch_warnings(action="ignore", category=xcba.XcbaWarning):
            assert xcba.read_records(sys.argv[2]).x.count() == int(sys.argv[3])
        print(peak_megabytes())
    else:
        reading()
        refusals()
