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
from contextlib import contextmanager, suppress
from pathlib import Path

from psi_pipeline.errors import PsiError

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


def _free_port(preferred: int) -> int:
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def loopback_server(with_scheduler: bool) -> Iterator[str]:
    """Gives the API's URL. Schedules and the UI need the full server, which starts more slowly."""
    port = _free_port(4200 if with_scheduler else 0)
    url = f"http://127.0.0.1:{port}/api"
    defaults = {
        "PREFECT_API_BLOCKS_REGISTER_ON_START": str(with_scheduler),
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
        "PREFECT_SERVER_UI_API_URL": url,
    }
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                __name__,
                str(port),
                "full" if with_scheduler else "embedded",
            ],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=defaults | dict(os.environ) | {"PREFECT_API_URL": url},
            start_new_session=True,  # Ctrl-C must first let the flow record its state
        )
        try:
            deadline = time.monotonic() + _START_SECONDS
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            while True:
                with suppress(OSError), direct.open(f"{url}/health", timeout=5):
                    break
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    last = log.read().decode(errors="replace").strip().splitlines()[-3:]
                    raise PsiError(f"the Prefect server did not start: {' '.join(last)}")
                time.sleep(0.1)
            os.environ["NO_PROXY"] = ",".join(
                filter(None, (os.environ.get("NO_PROXY"), "127.0.0.1"))
            )
            yield url
        finally:
            try:
                server.communicate(timeout=_STOP_SECONDS + 2)
            finally:
                server.kill()
                server.wait()


def _serve(port: int, embedded: bool) -> None:
    running: list = []

    def stop_with_parent() -> None:
        os.read(0, 1)
        if running and running[0].started:
            running[0].should_exit = True
            time.sleep(_STOP_SECONDS)
        os._exit(0)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=embedded, final=True)
    config = uvicorn.Config(app, "127.0.0.1", port, log_level="error", timeout_graceful_shutdown=1)
    running.append(uvicorn.Server(config))
    running[0].run()
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2] == "embedded")
