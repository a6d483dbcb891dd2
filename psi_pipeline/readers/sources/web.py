"""Files on web servers. Each is downloaded whole before any of it is read."""

import gzip
import json
import re
import socket
import ssl
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from email.utils import parsedate_to_datetime
from functools import cache
from http.client import responses
from typing import IO, Any, NamedTuple, cast
from urllib.parse import unquote, unquote_to_bytes, urlsplit

import requests
import urllib3

from psi_pipeline import __version__, limits
from psi_pipeline.errors import brief
from psi_pipeline.readers.sources.outages import Busy, Unreachable, ride_out
from psi_pipeline.readers.sources.urls import secret_parameters
from psi_pipeline.retrying import is_passing

_CONNECT_SECONDS, _SILENT_SECONDS = 15, 90  # a download as a whole has no limit
_IN_MEMORY_BYTES = 8 * 2**20
_PIECE_BYTES = 2**16
_PASSING = (408, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524)
_GZIP_MAGIC = b"\x1f\x8b"
_UNASKED_CODINGS = {"br", "compress", "deflate", "zstd"}


class Refused(Unreachable):
    """An answer that asking again would not change."""

    def __init__(self, reason: str, status: int) -> None:
        super().__init__(reason)
        self.status = status


@cache
def _connections() -> requests.adapters.HTTPAdapter:
    """Shared by a process's requests. Their cookies are not."""
    return requests.adapters.HTTPAdapter()


class _Session(requests.Session):
    def rebuild_auth(self, prepared_request: Any, response: Any) -> None:
        """A redirect often repeats the query, and a token in that is a credential too."""
        super().rebuild_auth(prepared_request, response)
        before, after = response.request.url, urlsplit(prepared_request.url)
        if self.should_strip_auth(before, prepared_request.url):
            ours = {unquote(f"{name}={value}") for name, value in secret_parameters(before).items()}
            query = "&".join(each for each in after.query.split("&") if unquote(each) not in ours)
            prepared_request.url = after._replace(query=query).geturl()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__


def _failure(error: Exception) -> Exception:
    """In our own words, as the libraries' quote addresses with their secrets."""
    causes = list(_causes(error))
    peer = "the proxy" if isinstance(error, requests.exceptions.ProxyError) else "the server"
    for cause in causes:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return Unreachable(
                f"the server's TLS certificate is not trusted ({cause.verify_message});"
                " REQUESTS_CA_BUNDLE can name a file of authorities"
            )
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
            return Unreachable(f"TLS failed: {cause.reason or brief(cause)}")
    if any(isinstance(cause, TimeoutError) for cause in causes):
        return TimeoutError(f"{peer} stayed silent")
    if isinstance(error, urllib3.exceptions.ProtocolError | urllib3.exceptions.SSLError):
        return ConnectionError("the download was cut off")
    if isinstance(error, requests.ConnectionError):
        why = getattr(causes[-1], "strerror", None) or "it was closed without an answer"
        is_unknown = isinstance(causes[-1], socket.gaierror) and not is_passing(causes[-1])
        return (Unreachable if is_unknown else ConnectionError)(f"no connection to {peer}: {why}")
    if isinstance(error, requests.TooManyRedirects):
        return Unreachable("the server redirects without end")
    return Unreachable(f"the address, a redirect or the proxy is unusable ({type(error).__name__})")


def _seconds_asked(headers: Mapping[str, str]) -> float:
    """Retry-After holds seconds or a date."""
    value = headers.get("Retry-After", "")
    with suppress(ValueError):
        return max(0.0, float(value))
    with suppress(ValueError):
        return max(0.0, parsedate_to_datetime(value).timestamp() - time.time())
    return 0.0


def _refusal(response: requests.Response) -> Exception:
    status = response.status_code
    reason = f"the server answers {status} {responses.get(status, '')}".rstrip()
    with suppress(ValueError, LookupError, TypeError, urllib3.exceptions.HTTPError):
        body = json.loads(response.raw.read(_PIECE_BYTES, decode_content=True))
        reason += f": {body['errors'][0]['detail'][:200]}"  # as JSON:API explains itself
    if status in _PASSING:
        return Busy(reason, _seconds_asked(response.headers))
    return Refused(reason, status)


@contextmanager
def _answer(method: str, url: str, headers: Mapping[str, str]) -> Iterator[requests.Response]:
    """A password goes as a header, which is dropped on a redirect to another host or port."""
    parts = urlsplit(url)
    login: Any = tuple(unquote_to_bytes(each or "") for each in (parts.username, parts.password))
    bare = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    session = _Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, _connections())
    is_in_netrc = parts.password is None and requests.utils.get_netrc_auth(bare)
    try:
        with session.request(
            method,
            bare,
            headers={"User-Agent": f"psi-pipeline/{__version__}", **headers},
            auth=login if any(login) and not is_in_netrc else None,
            stream=True,
            timeout=(_CONNECT_SECONDS, _SILENT_SECONDS),
        ) as response:
            if response.status_code not in (200, 203, 206):
                raise _refusal(response)
            yield response
    except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
        raise _failure(error) from None


def _codings(headers: Mapping[str, str]) -> list[str]:
    named = re.findall(r"[\w-]+", headers.get("Content-Encoding", "").lower())
    if unasked := _UNASKED_CODINGS.intersection(named):
        raise Unreachable(f"the server compresses it with {min(unasked)}, which was not asked for")
    return [name for name in named if name in ("gzip", "x-gzip")]


class Description(NamedTuple):
    size: int | None
    etag: str | None


def describe(url: str) -> Description:
    def ask(method: str) -> Description:
        with _answer(method, url, {"Accept-Encoding": "identity"}) as response:
            length = response.headers.get("Content-Length", "")
            is_known = length.isdecimal() and not _codings(response.headers)
            return Description(int(length) if is_known else None, response.headers.get("ETag"))

    def ask_either_way() -> Description:
        try:
            return ask("HEAD")
        except (Refused, ConnectionError) as error:  # signed addresses, and some servers, need GET
            if getattr(error, "retry_after", 0):
                raise
        return ask("GET")

    return ride_out(url, ask_either_way)


class _Download:
    """Goes on where it broke off if the ETag shows that the file is the same; else starts anew."""

    def __init__(self, url: str, file: IO[bytes], accepts_gzip: bool, size: int | None) -> None:
        self._url, self._file, self._listed_size = url, file, size
        self._headers = {"Accept-Encoding": "gzip" if accepts_gzip else "identity"}
        self._etag = ""  # empty if it cannot be resumed
        self._size: int | None = None
        self.codings: list[str] = []
        self.final_url = url
        self.furthest = 0  # bytes that any try has reached

    def _start_anew(self, response: requests.Response) -> None:
        self._file.seek(0)
        self._file.truncate()
        self.codings, self._size = _codings(response.headers), response.raw.length_remaining
        etag = response.headers.get("ETag", "")
        # A weak ETag, or compression on the fly, does not promise the same bytes again.
        is_resumable = self._size and not etag.startswith("W/") and not self.codings
        self._etag = etag if is_resumable else ""
        if self._size is None and not response.raw.chunked and not self.codings:
            self._size = self._listed_size  # nothing else tells the end from a cut

    def _continues(self, response: requests.Response) -> bool:
        headers, start = response.headers, f"bytes {self._file.tell()}-"
        is_same = self._etag and headers.get("ETag") == self._etag and not _codings(headers)
        return bool(is_same) and headers.get("Content-Range", "").startswith(start)

    def attempt(self) -> None:
        resuming = {"Range": f"bytes={self._file.tell()}-", "If-Range": self._etag}
        with _answer("GET", self._url, self._headers | (resuming if self._etag else {})) as answer:
            if answer.status_code != 206:
                self._start_anew(answer)
            elif not self._continues(answer):
                self._etag = ""
                raise ConnectionError("the server sent a part of the file that was not asked for")
            self.final_url = answer.url
            while piece := answer.raw.read1(_PIECE_BYTES, decode_content=False):
                self._file.write(piece)
                self.furthest = max(self.furthest, self._file.tell())
                if self.furthest > limits.MAX_UNPACKED_BYTES:
                    raise Unreachable(f"it is longer than {limits.MAX_UNPACKED_BYTES:,} bytes")
        if self._file.tell() < (self._size or 0):
            raise ConnectionError("the download was cut off")

    def attempt_or_restart(self) -> None:
        try:
            self.attempt()
        except Refused as refusal:
            if refusal.status not in (412, 416) or not self._etag:
                raise
            self._etag = ""
            self.attempt()


def _is_gzip(stream: IO[bytes]) -> bool:
    head = stream.read(len(_GZIP_MAGIC))
    stream.seek(0)
    return head == _GZIP_MAGIC


class Downloaded(NamedTuple):
    stream: IO[bytes]  # it can seek
    url: str  # after redirects


def scratch_file() -> Any:
    return tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, prefix="psi-")


@contextmanager
def download(
    url: str, size: int | None = None, is_gzip: bool = False, accepts_gzip: bool = False
) -> Iterator[Downloaded]:
    """`is_gzip`: the file itself is, which a server may or may not count as its encoding."""
    with ExitStack() as stack:
        stream = stack.enter_context(scratch_file())
        transfer = _Download(url, stream, is_gzip or accepts_gzip, size)
        ride_out(url, transfer.attempt_or_restart, lambda: transfer.furthest)
        stream.seek(0)
        for _ in transfer.codings:
            inner = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb")))
            if is_gzip and not _is_gzip(inner):
                stream.seek(0)
                break
            stream = inner
        yield Downloaded(stream, transfer.final_url)
