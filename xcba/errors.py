"""The error and warning classes, and helpers that word them."""

import difflib
import importlib
import inspect
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from types import FrameType, ModuleType
from typing import ParamSpec, TypeVar

_PACKAGE = str(Path(__file__).parent)
# A password may hold "@" or "/", so it runs to the last "@". In abfs://, a container comes first.
_USERINFO = re.compile(
    r"(?<=://)(?:[^/\s:\[]*:(?!\d+(?:[/?\s]|$))\S*@|(?<!abfs://)(?<!abfss://)[^/\s?]*@)"
)
# Libraries quote a URL whole, by its last part alone, or percent-encoded.
_QUERY = re.compile(
    r"(?:(?<=\S)\?[\w.%~&-]+=|%3F[\w.~-]+%3D)(?:[^\s'\"]|['\"](?=\w))*", re.IGNORECASE
)
_TOKEN = re.compile(r"(https?://[^\s?'\"]*|\.tiff?)\?[^\s'\"]+")


class XcbaError(Exception):
    """Base of every error that xcba raises. The message names the cause and the remedy."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(redact(arg) if isinstance(arg, str) else arg for arg in args))


class XcbaWarning(UserWarning):
    """Base of every warning that xcba gives. The message names the cause and the remedy."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside xcba."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(redact(message), XcbaWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote items for a message, cutting a long list short."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return
    near = difflib.get_close_matches(str(value).lower(), [str(c) for c in choices], n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise XcbaError(f"Unknown {what} {value!r}. Choose from {listing(choices, 40)}.{hint}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise XcbaError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed. "
            f"Install the {extra!r} extra, xcba[{extra}]."
        ) from error


def redact(text: object) -> str:
    """Strip passwords and signed queries from any URL in the text."""
    return _TOKEN.sub(r"\1", _QUERY.sub("", _USERINFO.sub("", str(text))))


def describe(error: BaseException) -> str:
    """Word another library's error for a message, with the error that it came from."""
    inner = error.__cause__
    text = f"{type(error).__name__}: {error}" + (f" ({inner})" if inner and str(inner) else "")
    return redact(" ".join(text.split())).rstrip(".")


def cause(error: BaseException) -> BaseException | None:
    """Give the error to chain from, unless its traceback would show a signed URL or a password."""
    shown = "".join(traceback.format_exception(error, limit=0))
    return error if redact(shown) == shown else None


def is_refusal(answer: object) -> bool:
    """Say whether a disk or a store answered that this user may not have a file."""
    return isinstance(answer, PermissionError) or getattr(answer, "status", 0) == 403


@contextmanager
def failures(action: str) -> Iterator[None]:
    """Turn whatever a store or a worker raises into an error that names what was being done."""
    try:
        yield
    except (XcbaError, Warning) as error:
        if cause(error) is None:
            raise error from None
        raise
    except Exception as error:
        remedy = "Check that the data are whole and within reach"
        if action.startswith(("write", "save")):
            remedy = "Check that the target is within reach, may be written and has room"
        elif is_refusal(error):
            remedy = "Check the path, and that you may read it with these credentials"
        raise XcbaError(
            f"Could not {action}: {describe(error)}. {remedy}, then run it again."
        ) from cause(error)


P = ParamSpec("P")
R = TypeVar("R")


def checks_switches(function: Callable[P, R]) -> Callable[P, R]:
    """Guard every parameter that is annotated as a bool."""
    parameters = inspect.signature(function).parameters
    switches = {name for name, p in parameters.items() if p.annotation in (bool, bool | None)}

    @wraps(function)
    def guarded(*args: P.args, **keywords: P.kwargs) -> R:
        for name, value in (*zip(parameters, args, strict=False), *keywords.items()):
            if name in switches and isinstance(value, str | bytes):
                raise XcbaError(f"{name}= is a switch. Pass True or False, not {value!r}.")
        return function(*args, **keywords)

    return guarded
