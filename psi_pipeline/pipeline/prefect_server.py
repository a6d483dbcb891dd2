"""Start and stop a Prefect server on loopback, without importing Prefect here.

Prefect's own embedded server outlives a killed parent, and prints tracebacks as it stops. This
runs the same application in a child that watches its parent's pipe and logs to a file.
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import locket

from psi_pipeline.errors import PsiError
from psi_pipeline.pipeline.prefect_access import Password, local_only

_START_SECONDS, _STOP_SECONDS = 240, 10


def quiet_defaults() -> None:
    """Call before importing Prefect. No usage data is sent unless the user chose otherwise."""
    chosen = {"PREFECT_SERVER_ANALYTICS_ENABLED", "DO_NOT_TRACK"} & os.environ.keys()
    if not chosen and not _settings_mention("analytics_enabled"):
        os.environ.update(PREFECT_SERVER_ANALYTICS_ENABLED="false", DO_NOT_TRACK="1")
    elif "DO_NOT_TRACK" in chosen and os.environ["DO_NOT_TRACK"].lower() in ("1", "true", "yes"):
        os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")


def _settings_mention(pattern: str) -> bool:
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    profiles = os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml")
    for file in (profiles, ".env", "prefect.toml", "pyproject.toml"):
        with suppress(OSError):
            text = Path(file).read_text(errors="replace")
            ours = file != "pyproject.toml" or "[tool.prefect" in text
            if ours and re.search(pattern, text, re.I):
                return True
    return False


def configured_api() -> str | None:
    """The user's Prefect API. Prefect takes seconds to import, so it is asked only if need be."""
    if "PREFECT_API_URL" in os.environ or not _settings_mention(r"(\b|_)url\"?\s*="):
        return os.environ.get("PREFECT_API_URL") or None
    quiet_defaults()
    from prefect.settings import get_current_settings

    return get_current_settings().api.url


@contextmanager
def exclusively(lock: Path, refusal: str, wait_seconds: float = 0) -> Iterator[None]:
    """Holds a file's lock, which the kernel lets go of however the process ends."""
    held = locket.lock_file(str(lock), timeout=wait_seconds)
    try:
        held.acquire()
    except locket.LockError:
        raise PsiError(refusal) from None
    try:
        yield
    finally:
        held.release()


def _await_start(server: subprocess.Popen[bytes], log: IO[bytes]) -> str:
    """The API's URL, once it answers. The server's first line is the port that it holds."""
    assert server.stdout
    deadline = time.monotonic() + _START_SECONDS
    port = server.stdout.readline().decode().strip()
    url = f"http://127.0.0.1:{port}/api"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while port and server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), direct.open(f"{url}/health", timeout=5):
            return url
        time.sleep(0.1)
    log.seek(0)
    last = log.read().decode(errors="replace").strip().splitlines()[-3:]
    raise PsiError(f"the Prefect server did not start: {' '.join(last)}")


def _stop(server: subprocess.Popen[bytes]) -> None:
    try:
        with suppress(subprocess.TimeoutExpired):
            server.communicate(timeout=_STOP_SECONDS + 2)
    finally:
        server.kill()
        server.wait()


@contextmanager
def loopback_server(
    with_scheduler: bool, preferred_port: int, password: Password, folder: Path
) -> Iterator[str]:
    """Gives the API's URL. Schedules and the UI need the full server, which starts more slowly.

    Servers that share `folder` start in turn, as two cannot set up one database at once.
    """
    defaults = {
        "PREFECT_API_BLOCKS_REGISTER_ON_START": str(with_scheduler),
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
        "PREFECT_SERVER_UI_API_URL": "/api",  # the page's own origin, by whichever name
    }
    credentials = dict.fromkeys(
        ("PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING"), password.text
    )
    kind = "full" if with_scheduler else "embedded"
    stuck = "the Prefect server did not start: that of another psi is still starting"
    with tempfile.TemporaryFile() as log, ExitStack() as stack:
        with exclusively(folder / "start.lock", stuck, 2 * _START_SECONDS):
            server = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(preferred_port), kind],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=defaults | dict(os.environ) | credentials,
                start_new_session=True,  # Ctrl-C must first let the flow record its state
            )
            stack.callback(_stop, server)
            url = _await_start(server, log)
        os.environ["NO_PROXY"] = ",".join(filter(None, (os.environ.get("NO_PROXY"), "127.0.0.1")))
        yield url


def _listen(preferred_port: int) -> socket.socket:
    """`create_server` also takes a port on which a stopped server's connections linger."""
    try:
        return socket.create_server(("127.0.0.1", preferred_port))
    except OSError:
        return socket.create_server(("127.0.0.1", 0))


def _serve(preferred_port: int, embedded: bool) -> None:
    running: list = []

    def stop_with_parent() -> None:
        os.read(0, 1)
        if running and running[0].started:
            running[0].should_exit = True
            time.sleep(_STOP_SECONDS)
        os._exit(0)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    listener = _listen(preferred_port)  # before the slow imports, so that nobody else takes it
    port = listener.getsockname()[1]
    print(port, flush=True)
    os.dup2(2, 1)  # the parent reads no more, so the rest goes to the log
    origin = f"http://127.0.0.1:{port}"
    os.environ.update(PREFECT_API_URL=f"{origin}/api", PREFECT_SERVER_CORS_ALLOWED_ORIGINS=origin)
    import uvicorn
    from prefect.server.api.server import create_app

    app = local_only(create_app(ephemeral=embedded, final=True))
    config = uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1)
    running.append(uvicorn.Server(config))
    running[0].run([listener])
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2] == "embedded")
