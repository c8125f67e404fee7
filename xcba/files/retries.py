"""Try a remote request again, if its fault may pass."""

import time
from collections.abc import Callable
from typing import TypeVar

from xcba.errors import XcbaError

T = TypeVar("T")
# Seconds to wait before each further attempt.
WAITS = (0.2, 1.0, 3.0)
# S3 gives these with a status in the 400s, though the same request may well succeed.
_PASSING = ("RequestTimeout", "OperationAborted", "BadDigest", "IncompleteBody")


def retrying(action: Callable[[bool], T]) -> T:
    """Run an action, which is told whether it is a retry."""
    for number, wait in enumerate(WAITS):
        try:
            return action(number > 0)
        except Exception as error:
            if lasting(error):
                raise
            time.sleep(wait)
    return action(bool(WAITS))


def s3_answer(error: BaseException) -> dict | None:
    """Give S3's own answer. s3fs turns unlike faults into one kind of OSError, and chains it."""
    answer = getattr(error.__cause__, "response", None)
    return answer if isinstance(answer, dict) and "ResponseMetadata" in answer else None


def lasting(error: BaseException) -> bool:
    """Say whether the same request is bound to fail again."""
    if answer := s3_answer(error):
        status = answer["ResponseMetadata"].get("HTTPStatusCode", 500)
        passing = status in (408, 429) or answer.get("Error", {}).get("Code") in _PASSING
        return status == 501 or (400 <= status < 500 and not passing)
    return isinstance(error, XcbaError | Warning | PermissionError | ImportError)
