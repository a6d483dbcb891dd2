"""Failures that are the user's to mend, shown as a message and never as a traceback."""


class PsiError(Exception):
    """The work could not be done. Exit status 1."""


class UsageError(PsiError):
    """An option or a config file is wrong. Exit status 2."""


class BadInput(PsiError, ValueError):
    """One record or file cannot be used. A run lists it in `rejects` and goes on."""

    def __init__(self, reason: str, line: int | None = None) -> None:
        super().__init__(reason)
        self.line = line


def brief(error: BaseException) -> str:
    """A library's exception as one short line."""
    text = " ".join(str(error).split()) or type(error).__name__
    return text if len(text) <= 300 else text[:300] + "…"
