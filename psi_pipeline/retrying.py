"""Ride out an outage: which errors may pass, and how long to keep trying."""

import errno
import math
import os
import random
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from psi_pipeline.errors import UsageError, brief, printable

Result = TypeVar("Result")

_DEFAULT_SECONDS = 600.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 15.0  # seconds
_PASSING_STATUSES = (408, 425, 429, 500, 502, 503, 504)
# S3 gives these with the status 400 or 409.
_PASSING_CODES = ("RequestTimeout", "OperationAborted", "ConditionalRequestConflict")
_PASSING_ERRNOS = (
    *(errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ETIMEDOUT),
    *(errno.ENETDOWN, errno.ENETUNREACH, errno.ENETRESET, errno.EHOSTDOWN, errno.EHOSTUNREACH),
)
# By package and class, subclasses included: these libraries are optional, and slow to import.
_LASTING_CLASSES = {
    "aiohttp.ClientSSLError",
    "aiohttp.ServerFingerprintMismatch",
    "botocore.SSLError",
}
_PASSING_CLASSES = {
    "aiohttp.ClientConnectionError",
    "aiohttp.ClientPayloadError",
    "botocore.ConnectionError",
    "botocore.HTTPClientError",
    "botocore.IncompleteReadError",
    "botocore.ResponseParserError",
    "http.IncompleteRead",
}


class GaveUp(OSError):
    """An outage outlasted our patience. It does not count as passing, so waits do not multiply."""


def retry_seconds() -> float:
    """How long one action is tried for."""
    given = os.environ.get("PSI_RETRY_SECONDS", "").strip()
    try:
        seconds = float(given or _DEFAULT_SECONDS)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise UsageError(f"PSI_RETRY_SECONDS must be a number of seconds, 0 or more, not {given!r}")
    return seconds


def s3_answer(error: BaseException) -> tuple[int, str] | None:
    """The HTTP status and S3's code, of botocore's error or of the OSError s3fs makes of it."""
    for each in (error, error.__cause__):
        response: Any = getattr(each, "response", None)
        if isinstance(response, dict) and "Error" in response:
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            return status, response["Error"].get("Code", "")
    return None


def is_passing(error: BaseException) -> bool:
    """Whether the same request may well succeed later."""
    if isinstance(error, GaveUp):
        return False
    if getattr(error, "retry_after", None) is not None:
        return True
    if answer := s3_answer(error):
        return answer[0] in _PASSING_STATUSES or answer[1] in _PASSING_CODES
    classes = {f"{c.__module__.partition('.')[0]}.{c.__name__}" for c in type(error).__mro__}
    if "aiohttp.ClientResponseError" in classes:
        return getattr(error, "status", None) in _PASSING_STATUSES
    if classes & _LASTING_CLASSES or isinstance(error, ssl.SSLCertVerificationError):
        return False
    if isinstance(lookup := getattr(error, "os_error", error), socket.gaierror):
        return lookup.errno == socket.EAI_AGAIN  # and not a host that does not exist
    return (
        bool(classes & _PASSING_CLASSES)
        or isinstance(error, ConnectionError | TimeoutError)
        or (isinstance(error, OSError) and error.errno in _PASSING_ERRNOS)
    )


def cause_of(error: BaseException) -> str:
    """For a message. An OSError loses its "[Errno 5]"."""
    return getattr(error, "strerror", None) or brief(error)


class _Outage:
    """Says one line, however many of a process's threads are waiting."""

    def __init__(self) -> None:
        self._waiting, self._guard = 0, threading.Lock()

    @contextmanager
    def waiting(self, line: str) -> Iterator[None]:
        with self._guard:
            if not self._waiting:
                print(printable(line), file=sys.stderr, flush=True)
            self._waiting += 1
        try:
            yield
        finally:
            with self._guard:
                self._waiting -= 1


_OUTAGE = _Outage()


def patiently(action: Callable[[], Result], what: str, own_limit: float | None = None) -> Result:
    """Repeat `action` while it fails in a passing way, for PSI_RETRY_SECONDS; then raise GaveUp.

    `what` names the place, without secrets, as in "s3://lab/psi". An error's `retry_after` is
    the least pause, in seconds. Other errors are raised as they are. An action that gives up
    sooner by itself says when, in `own_limit`.
    """
    patience, pause, deadline = retry_seconds(), _FIRST_PAUSE, None
    with ExitStack() as stack:
        while True:
            try:
                return action()
            except Exception as error:
                if not is_passing(error):
                    raise
                trouble = f"{what} is unavailable ({cause_of(error)})"
                asked = float(getattr(error, "retry_after", None) or 0)
            is_first = deadline is None
            # From the first failure: a long download may have taken any time until then.
            deadline = time.monotonic() + patience if deadline is None else deadline
            left = deadline - time.monotonic()
            if left <= 0:
                raise GaveUp(errno.ETIMEDOUT, f"{trouble}; gave up after {patience:g} s")
            if asked > left:
                raise GaveUp(errno.ETIMEDOUT, f"{trouble}, and asks for a wait of {asked:g} s")
            if is_first:
                line = f"psi: {trouble}; trying again for up to {own_limit or patience:g} s"
                stack.enter_context(_OUTAGE.waiting(line))
            # The jitter keeps a cluster's workers from all coming back at once.
            time.sleep(max(asked, min(pause * random.uniform(0.5, 1), left)))
            pause = min(2 * pause, _LONGEST_PAUSE)
