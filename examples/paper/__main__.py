"""Repeat the paper's experiments: ``python examples/paper``. Tables and figures go to a folder."""

import warnings
from argparse import ArgumentParser
from pathlib import Path

import japan
import nceas
import simulations

import xcba

parts = {"simulations": simulations.run, "nceas": nceas.run, "japan": japan.run}
parser = ArgumentParser(description=__doc__)
parser.add_argument("--only", choices=parts, help="run one experiment")
parser.add_argument("--quick", action="store_true", help="few repeats, and one NCEAS region")
parser.add_argument("--out", type=Path, default=Path("output/paper"))
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
# The tables count the fits that did not converge.
warnings.simplefilter("ignore", xcba.XcbaWarning)
for name in [args.only] if args.only else parts:
    parts[name](args.out, args.quick)
