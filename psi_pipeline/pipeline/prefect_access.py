"""Who may use our Prefect server. Whoever can edit a deployment there can run code as its user.

Prefect itself checks the password, on requests and on websockets. It checks neither `Host` nor
a websocket's `Origin`, so that is done here.
"""

import os
import re
import secrets
import sys
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psi_pipeline.errors import PsiError

App = Callable[[Any, Any, Any], Awaitable[None]]  # ASGI: scope, receive, send
_LOOPBACK = re.compile(rb"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # any port, for SSH tunnels


@dataclass(frozen=True)
class Password:
    text: str = field(repr=False)
    place: str  # where the user finds it


def stored_password(folder: Path) -> Password:
    """Made at first use. Servers that share a database share it, and a browser stays logged in."""
    path = folder / "password"
    if not path.exists():
        with tempfile.NamedTemporaryFile("w", dir=folder) as draft:  # only the user can read it
            draft.write(f"psi:{secrets.token_urlsafe(24)}\n")
            draft.flush()
            with suppress(FileExistsError):
                os.link(draft.name, path)  # appears whole, and the first of two writers wins
    status = path.stat()
    if sys.platform != "win32" and (status.st_mode & 0o077 or status.st_uid != os.geteuid()):
        raise PsiError(f"other users have access to {path}; delete it, and a new password is made")
    text = path.read_text(errors="replace").strip()
    if not (text and text.isascii() and text.isprintable()):
        raise PsiError(f"{path} holds no password in ASCII; delete it, and a new one is made")
    return Password(text, str(path))


def _is_local(headers: list[tuple[bytes, bytes]]) -> bool:
    """Addressed to loopback by name, and sent by no page but the server's own."""
    hosts = [value.lower() for name, value in headers if name == b"host"]
    origins = {value.lower() for name, value in headers if name == b"origin"}
    if len(hosts) != 1 or not _LOOPBACK.fullmatch(hosts[0]):
        return False
    return origins <= {b"http://" + hosts[0]}


def local_only(app: App) -> App:
    """Refuses other sites' pages, and names that were pointed at 127.0.0.1 to pass for ours."""

    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        async def send_unframed(message: Any) -> None:  # a framed UI could be clicked by a trick
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), (b"x-frame-options", b"DENY")]
            await send(message)

        if scope["type"] == "lifespan" or _is_local(scope["headers"]):
            await app(scope, receive, send_unframed)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})  # before the handshake, this is a 403
        else:
            reason = b"This server answers only its own pages, at 127.0.0.1 or localhost.\n"
            headers = [(b"content-type", b"text/plain")]
            await send({"type": "http.response.start", "status": 403, "headers": headers})
            await send({"type": "http.response.body", "body": reason})

    return guarded
