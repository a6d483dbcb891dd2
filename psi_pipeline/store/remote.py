"""An object store whose every request rides out an outage, or fails with a plain message."""

import datetime as dt
from collections.abc import Callable
from typing import Any, TypeVar

import fsspec
from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from psi_pipeline.errors import PsiError, StoreError, UsageError, brief
from psi_pipeline.readers.sources.urls import scrub, without_secrets
from psi_pipeline.retrying import GaveUp, cause_of, patiently, s3_answer

Result = TypeVar("Result")

_S3 = ("s3", "s3a")
_INSTALL_S3 = 'pip install "psi-pipeline[s3]"'
_BLOCK_BYTES = 2**18


def _connect(location: str) -> tuple[Any, str]:
    scheme, shown = location.partition("://")[0], without_secrets(location)
    options: dict[str, Any] = {"use_listings_cache": False}
    if scheme in _S3:
        # Left alone, botocore's tries and two layers of s3fs's multiply to 125, which can take
        # half an hour. Two are left, so that a stale connection is not called an outage.
        theirs = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        options["config_kwargs"] = theirs | {"retries": {"total_max_attempts": 2}}
    try:
        fs, root = fsspec.core.url_to_fs(location, **options)
    except ImportError as error:
        advice = f"install s3fs, with {_INSTALL_S3}" if scheme in _S3 else brief(error)
        raise UsageError(f"{shown} needs a package that is missing: {advice}") from None
    except Exception as error:  # each file system has its own for an address it cannot use
        if scheme in fsspec.available_protocols():
            raise StoreError(f"cannot use {shown}: {scrub(brief(error), location)}") from None
        raise UsageError(
            f"{shown}: {scheme}:// is not a known kind of storage. Give a folder's path or an "
            f"s3:// address ({_INSTALL_S3}), or install the fsspec package for {scheme}://"
        ) from None
    if scheme in _S3:
        fs.retries = 1
    return fs, root


def _refusal(error: Exception) -> str:
    status, code = s3_answer(error) or (0, "")
    if code == "NoSuchBucket":
        return "the bucket does not exist; create it, or mend its name"
    is_expired = "Token" in code or code == "400"  # the answer to a HEAD has no code of its own
    if status in (401, 403) or is_expired or "Credential" in type(error).__name__:
        return (
            f"access is refused ({cause_of(error)}); check the credentials, as in "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and what they allow"
        )
    return cause_of(error)


class RemoteStore(AbstractFileSystem):
    """Raises FileNotFoundError and FileExistsError as a disk does; else only PsiErrors.

    `before_change` is called before each try at a write or a removal, and raises to forbid it.
    """

    cachable = False

    def __init__(self, location: str, before_change: Callable[[], None], is_patient: bool) -> None:
        super().__init__()
        self._location, self._before_change, self._is_patient = location, before_change, is_patient
        self._inner, self.root = _connect(location)

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path  # the inner file system's to interpret

    def ask(self, request: Callable[[], Result]) -> Result:
        shown = without_secrets(self._location)
        try:
            return patiently(request, shown) if self._is_patient else request()
        except PsiError:
            raise
        except GaveUp as error:
            message = f"{error.strerror}. Nothing is lost: repeat the command when it is back"
        except Exception as error:  # botocore's are not OSErrors
            status, code = s3_answer(error) or (0, "")
            if status == 412:  # s3fs knows this only in Amazon's words
                raise FileExistsError(cause_of(error)) from None
            if isinstance(error, FileNotFoundError | FileExistsError) and code != "NoSuchBucket":
                raise
            message = f"cannot use {shown}: {_refusal(error)}"
        raise StoreError(scrub(message, self._location))

    def _change(self, request: Callable[[], object]) -> None:
        def allowed() -> None:
            self._before_change()
            request()

        self.ask(allowed)

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return self.ask(lambda: self._inner.info(path))

    # fsspec's own take any failure for a missing file.
    def exists(self, path: str, **_: Any) -> bool:
        try:
            return bool(self.info(path))
        except FileNotFoundError:
            return False

    def isfile(self, path: str) -> bool:
        return self.info(path)["type"] == "file"

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        return self.ask(lambda: self._inner.ls(path, detail))

    def modified(self, path: str) -> dt.datetime:
        return self.ask(lambda: self._inner.modified(path))

    def cat_file(self, path: str, start: Any = None, end: Any = None, **_: Any) -> bytes:
        return self.ask(lambda: self._inner.cat_file(path, start=start, end=end))

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **_: Any) -> None:
        self._change(lambda: self._inner.pipe_file(path, value, mode=mode))

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        self._change(lambda: self._inner.cp_file(path1, path2))

    def rm(self, path: list[str], *_: Any) -> None:
        self._change(lambda: self._inner.rm(path))

    def _open(self, path: str, *_: Any, **__: Any) -> "_RemoteFile":
        return _RemoteFile(self, self.ask(lambda: self._inner.open(path, "rb", cache_type="none")))


class _RemoteFile(AbstractBufferedFile):
    """For reading. Its ranges are fetched long after it was opened, each with patience."""

    def __init__(self, store: RemoteStore, inner: Any) -> None:
        self._inner = inner
        super().__init__(store, inner.path, block_size=_BLOCK_BYTES, size=inner.size)

    def _fetch_range(self, start: int, end: int) -> bytes:
        def fetch() -> bytes:
            self._inner.seek(start)
            return self._inner.read(min(end, self.size) - start)

        return self.fs.ask(fetch)
