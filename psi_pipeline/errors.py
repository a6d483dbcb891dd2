"""Failures that are the user's to mend, shown as a message and never as a traceback."""


class PsiError(Exception):
    """The work could not be done. Exit status 1."""


class UsageError(PsiError):
    """An option or a config file is wrong. Exit status 2."""


class StoreError(PsiError):
    """An output folder is out of reach, or no longer this run's. No input is to blame."""


class BadInput(PsiError, ValueError):
    """One record or file cannot be used. A run lists it in `rejects` and goes on."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason)
        self.line = line


class Unrelated(BadInput):
    """Not our kind of file: passed over in a folder, and rejected if it was asked for by name."""


def brief(error: BaseException) -> str:
    """A library's exception as one short line."""
    text = " ".join(str(error).split()) or type(error).__name__
    return text if len(text) <= 300 else text[:300] + "…"


def explain_failure(error: BaseException) -> str:
    if not isinstance(error, OSError):
        return str(error)
    place = f" ({error.filename})" if error.filename else ""
    return f"{error.strerror or brief(error)}{place}; what was published before is intact"


def printable(text: str) -> str:
    """Users' text for a terminal or a log: control characters are spelled out, never obeyed."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
