import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from tests.helpers import ROOT, Output
from tests.pipeline.prefect_helpers import Server, project


@pytest.mark.slow
@pytest.mark.skipif(not all(map(shutil.which, ("curl", "openssl"))), reason="needs curl, openssl")
def test_the_manuals_recipe_runs_the_nightly_flow(tmp_path, background, wait_until, free_port):
    """As it is written, but for the port."""
    section = (ROOT / "docs/operations.md").read_text().split("### On a work pool")[1]
    port = free_port()
    *setup, worker = re.search(r"```console\n(.*?)```", section, re.S)[1].splitlines()
    recipe = "\n".join([*setup, f"exec {worker}"]).replace("4200", str(port))
    shutil.copytree(ROOT / "flows", tmp_path / "flows")
    project(tmp_path / "configs")
    env = os.environ | {
        "PREFECT_HOME": str(tmp_path / "home"),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "DO_NOT_TRACK": "1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    }
    shell = background("sh", "-ec", recipe, cwd=tmp_path, env=env)
    try:
        wait_until(lambda: shell.poll() is not None or "started!" in shell.log.read_text(), 400)
        assert shell.poll() is None, shell.log.read_text()
        password = psutil.Process(shell.pid).environ()["PREFECT_API_AUTH_STRING"]
        server = Server(f"http://127.0.0.1:{port}", password)
        [nightly] = server.deployments("configs/nightly.toml")
        wait_until(lambda: server.runs(nightly, "COMPLETED"))
        assert Output(tmp_path / "configs/out").kept == ["first"]
        assert server.send("deployments/filter", {}, {}).status_code == 401
    finally:
        shell.terminate()
        try:
            shell.wait(60)
        finally:
            subprocess.run([sys.executable, "-m", "prefect", "server", "stop"], env=env, timeout=90)
