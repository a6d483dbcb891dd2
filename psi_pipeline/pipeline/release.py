"""What two machines must agree on to share a run."""

import hashlib
from functools import cache
from pathlib import Path

from psi_pipeline import __version__


@cache
def release() -> str:
    """The version, and a digest of the code: installs from git can differ under one version."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} ({digest.hexdigest()[:8]})"
