"""How long an input's server is waited for. Many inputs on a dead host cost little time."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from psi_pipeline.errors import BadInput
from psi_pipeline.readers.sources.urls import is_s3, scrub
from psi_pipeline.retrying import GaveUp, cause_of, is_passing, patiently, retry_seconds

Result = TypeVar("Result")

_SHORT_PATIENCE = 30.0  # seconds, for any server but S3's
_LONGEST_ASKED = 300.0  # seconds that a server may have us wait, by Retry-After
_REMEMBERED = 60.0  # seconds, after a host's last failure
_MOST_SILENCES, _MOST_FAILURES = 2, 10  # of inputs in a row; then the host is not asked again


class Unreachable(BadInput):
    """A remote input could not be had whole. It has been tried for long enough."""


class Busy(ConnectionError):
    def __init__(self, reason: str, retry_after: float) -> None:
        super().__init__(reason)
        self.retry_after = retry_after  # seconds


class _Advanced(Exception):
    """A try failed, but got further than any before it."""


class _Trouble(NamedTuple):
    failures: int = 0
    silences: int = 0
    reason: str = ""
    at: float = 0.0


_troubles: dict[str, _Trouble] = {}  # by host, since this process last had an answer from it


def forget_outages() -> None:
    _troubles.clear()


class _Tries:
    """An action for `patiently`, which may give up sooner than that would."""

    def __init__(self, location: str, share: float, progress: Callable[[], int]) -> None:
        usual = retry_seconds() if is_s3(location) else min(retry_seconds(), _SHORT_PATIENCE)
        self.patience, self._may_ask = usual * share, _LONGEST_ASKED * share
        self._location, self._progress = location, progress
        self._deadline: float | None = None
        self.reason, self.was_silent = "", False

    def __call__(self, action: Callable[[], Result]) -> Result:
        reached = self._progress()
        try:
            return action()
        except Exception as error:
            if not is_passing(error):
                raise
            if self._progress() > reached:
                raise _Advanced from None
            self.reason = scrub(cause_of(error), self._location)
            self.was_silent = isinstance(error, TimeoutError)
            asked = getattr(error, "retry_after", 0.0)
        now = time.monotonic()
        self._deadline = (self._deadline or now + self.patience) + asked
        self._may_ask -= asked
        if asked:
            self.reason += f", and asks for a wait of {asked:.0f} s"
        if now >= self._deadline or self._may_ask < 0:
            raise GaveUp(self.reason)
        raise Busy(self.reason, asked)


def ride_out(
    location: str, action: Callable[[], Result], progress: Callable[[], int] = int
) -> Result:
    """Repeat `action` while it fails in a passing way. The wait starts anew as `progress` grows."""
    scheme, _, rest = location.partition("://")
    host = f"{scheme}://{rest.partition('/')[0].partition('?')[0].rpartition('@')[2]}"
    trouble, started = _troubles.get(host, _Trouble()), time.monotonic()
    if started - trouble.at > _REMEMBERED:
        trouble = _Trouble()
    if trouble.silences >= _MOST_SILENCES or trouble.failures >= _MOST_FAILURES:
        raise Unreachable(f"not asked for, as its host keeps failing: {trouble.reason}")
    while True:
        tries = _Tries(location, 0.25**trouble.failures, progress)
        try:
            with suppress(_Advanced):
                result = patiently(partial(tries, action), host, tries.patience)
                _troubles.pop(host, None)
                return result
        except GaveUp:
            if (latest := _troubles.get(host, trouble)).at > started:  # by another thread
                trouble = latest
            failures, silences = trouble.failures + 1, trouble.silences + tries.was_silent
            _troubles[host] = _Trouble(failures, silences, tries.reason, time.monotonic())
            raise Unreachable(tries.reason) from None
