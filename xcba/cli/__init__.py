"""The ``xcba`` command: a thin layer over the library."""

import json
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack

from xcba.cli import atlas, commands, inspection
from xcba.cli.arguments import FLAGS, parse
from xcba.cli.outputs import Result
from xcba.errors import XcbaError, XcbaWarning, describe, failures, redact
from xcba.layers.progress import progress_bar

_COMMANDS = {
    "inspect": inspection.inspect,
    "summarize": commands.summarize,
    "fit": commands.fit,
    "tune": commands.tune,
    "evaluate": commands.evaluate,
    "predict": commands.predict,
    "range": commands.range_,
    "report": commands.report,
    "atlas": atlas.atlas,
}
_EXACT = "--exact with the layers, or a larger --sample-size"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status: 0, 1 for bad input, or 2 for bad usage."""
    args = parse(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", XcbaWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            text, facts = _run(args)
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return 130
        except Exception as error:
            if args.traceback:
                raise
            unforeseen = f"{describe(error)}. Run again with --traceback to see where."
            _say("error", error if isinstance(error, XcbaError) else unforeseen)
            return 1
    print(json.dumps(facts, indent=2) if args.json else text)
    return 0


def _run(args: Namespace) -> Result:
    with ExitStack() as stack:
        if args.progress is False:
            # This also silences the steps that take no such keyword.
            stack.enter_context(progress_bar("command", args.command, None, False))
        if args.scheduler:
            from distributed import Client

            with failures(f"reach the scheduler at {args.scheduler}"):
                stack.enter_context(Client(args.scheduler, timeout=10))
        return _COMMANDS[args.command](args)


def _say(kind: str, message: object) -> None:
    """Print one line, with the library's keywords respelled as flags."""
    text = " ".join(redact(message).split()).replace("species=False", "--pool")
    text = text.replace("pass the cube as layers=", "name the layers after the model")
    text = re.sub(r"\{name: (pattern|path)\}", lambda found: f"NAME={found[1].upper()}", text)
    text = text.replace(" or ds.rio.write_crs", "")
    text = text.replace("exact=True to ds.cba.fit, or a larger sample_size", _EXACT)
    text = text.replace("The .failed attribute has", "--json gives")
    text = re.sub(r"(dayfirst|observed)=False", r"--no-\1", text)
    text = re.sub(r"xcba\.open_layers\(\.\.\., crs=('.*?')\)", r"--layers-crs \1", text)
    text = re.sub(r"nodata=\{'(.*?)': (.*?)\}", r"--nodata \1=\2", text)
    text = re.sub(r"xcba\.(near|hull|zones) needs", r"--\1 needs", text)
    text = text.replace("as target_group(records)", "with --bias")
    text = text.replace("target_group() takes", "--target-group takes")
    text = re.sub(rf"\b({'|'.join(FLAGS)})=(True)?(?=(\S?))|\w\([^()]*\)", _flag, text)
    print(f"xcba: {kind}: {text}", file=sys.stderr)


def _flag(match: re.Match) -> str:
    if not match[1]:
        # A call that is quoted whole stays Python.
        return match[0]
    valued = not match[2] and match[3] not in ("", ".", ",", ";", ")")
    return f"--{match[1].replace('_', '-')}{' ' * valued}"
