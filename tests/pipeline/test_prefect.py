"""Servers are slow to start, so these tests share one schedule's, and its PREFECT_HOME."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from psi_pipeline.errors import PsiError
from psi_pipeline.pipeline.prefect_access import stored_password
from tests.helpers import PSI, ROOT, SAMPLES, Output, is_running, psi, run, write_events
from tests.pipeline.prefect_helpers import RARELY, Server, is_locked, project

pytestmark = pytest.mark.slow


class Schedule(NamedTuple):
    config: Path
    home: Path
    log: Path
    pid: int
    server: Server

    def env(self, port=0):
        """For another process of the same user, with no API configured."""
        return os.environ | {
            "PREFECT_HOME": str(self.home),
            "PREFECT_SERVER_API_PORT": str(port),
            "PREFECT_RUNNER_POLL_FREQUENCY": "2",
        }


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    config, home, log = project(folder), folder / "home", folder / "log"
    env = os.environ | {"PREFECT_HOME": str(home), "PREFECT_SERVER_API_PORT": "0"}
    with open(log, "w") as file:
        process = subprocess.Popen([*PSI, "schedule", config], stdout=file, stderr=file, env=env)
    try:
        deadline = time.monotonic() + 300
        while not ((server := Server.announced_in(log)) and server.deployments(config)):
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.2)
        yield Schedule(config, home, log, process.pid, server)
    finally:
        process.terminate()
        process.wait(90)
    assert "Traceback" not in log.read_text()


class SilentSource(NamedTuple):
    """An input that never answers, and so holds a run in its first stage."""

    listener: socket.socket

    @property
    def url(self):
        return f"http://127.0.0.1:{self.listener.getsockname()[1]}/events.csv"

    def await_run(self):
        return self.listener.accept()[0]


@pytest.fixture
def silent():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(300)
        yield SilentSource(listener)


def assert_guarded(server):
    foreign = [
        {"Origin": "http://example.org"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": "example.org", "Origin": "http://example.org"},
        {"Host": "localhost.example.org"},
    ]
    for headers, status in [
        (server.login, 200),
        (server.login | {"Origin": server.address}, 200),
        (server.login | {"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),  # a tunnel
        ({}, 401),
        (server._replace(password="psi:wrong").login, 401),
        *((server.login | each, 403) for each in foreign),
    ]:
        answer = server.send("deployments/filter", {}, headers)
        assert answer.status_code == status, headers
        assert answer.headers.get("access-control-allow-origin") in (None, server.address)

    def greet(path, token, host="127.0.0.1", subprotocols=("prefect",), **options):
        port = int(server.address.rpartition(":")[2])
        with (
            socket.create_connection(("127.0.0.1", port)) as link,
            connect(
                f"ws://{host}/api/{path}", sock=link, subprotocols=subprotocols, **options
            ) as ws,
        ):
            ws.send(json.dumps({"type": "auth", "token": token}))
            return json.loads(ws.recv(60))["type"]

    for path in ("events/in", "events/out", "logs/out", "task_runs/subscriptions/scheduled"):
        assert greet(path, server.password) == "auth_success"
        for token in (None, "psi:wrong"):
            with pytest.raises(ConnectionClosed):
                greet(path, token)
        for how in (
            {"origin": "http://example.org"},
            {"host": "example.org"},
            {"subprotocols": None},
        ):
            with pytest.raises(InvalidStatus, match="403"):
                greet(path, server.password, **how)


def test_the_schedules_server_refuses_strangers(first):
    assert_guarded(first.server)


def test_a_configured_api_that_wants_a_password(first, monkeypatch):
    from psi_pipeline.pipeline.prefect_flow import prefect_api

    monkeypatch.setenv("PREFECT_API_URL", f"{first.server.address}/api")
    with pytest.raises(PsiError, match="set PREFECT_API_AUTH_STRING"), prefect_api(False):
        pass


def test_the_embedded_server_refuses_strangers(first, tmp_path, background, silent):
    process = background(
        *PSI, "run", silent.url, "--out", tmp_path / "out", "--prefect", env=first.env()
    )
    with silent.await_run():
        family = psutil.Process(process.pid).children()
        [port] = [c.laddr.port for p in family for c in p.net_connections() if c.status == "LISTEN"]
        assert_guarded(first.server._replace(address=f"http://127.0.0.1:{port}"))
        process.kill()


def test_the_ui_opens_with_the_password(first):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    [deployment] = first.server.deployments(first.config)
    address = first.server.address.replace("127.0.0.1", "localhost")
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND"
        browser = playwright.chromium.launch(executable_path=chromium, args=[only_loopback])
        page = browser.new_page()
        page.set_default_timeout(120_000)
        assert page.goto(f"{address}/deployments").headers["x-frame-options"] == "DENY"
        page.fill("input[type=password]", first.server.password)
        page.keyboard.press("Enter")
        page.get_by_text(deployment["name"]).first.wait_for()
        browser.close()


def test_a_password_that_others_can_read_is_refused(tmp_path):
    password = stored_password(tmp_path)
    assert stored_password(tmp_path) == password and password.text not in repr(password)
    Path(password.place).chmod(0o644)
    with pytest.raises(PsiError, match="other users"):
        stored_password(tmp_path)
    Path(password.place).unlink()
    assert stored_password(tmp_path).text != password.text


def test_a_config_is_served_only_once(first, tmp_path):
    (tmp_path / "link").symlink_to(first.config.parent)
    said = psi("schedule", tmp_path / "link/nightly.toml", status=1, env=first.env())
    assert "another `psi schedule` serves" in said
    assert not first.server.deployments(first.config)[0]["paused"]


def test_names_and_the_deployments_of_earlier_releases(first, tmp_path):
    from psi_pipeline.pipeline.prefect_deployments import Project, claim, sole_schedule

    server, config, said = first.server, str(tmp_path / "old.toml"), []
    [taken] = server.deployments(first.config)

    def name_for(path, name=None, host=None):
        from prefect.settings import temporary_settings

        api = {"api.url": f"{server.address}/api", "api.auth_string": server.password}
        with temporary_settings(api):
            return claim(Project(path, host or socket.gethostname(), name), said.append)

    released = server.post(
        "deployments/", name="old", flow_id=taken["flow_id"], parameters={"config": config}
    )
    server.post(f"deployments/{released['id']}/create_flow_run", state={"type": "RUNNING"})
    elsewhere = str(tmp_path / "other/old.toml")
    assert len({name_for(elsewhere), name_for(elsewhere, host="other"), "old"}) == 3
    assert server.runs(released, "RUNNING")
    assert name_for(config) == "old" and server.runs(released, "CRASHED") and not said

    server.post("deployments/get_scheduled_flow_runs", deployment_ids=[released["id"]])
    while not server.deployments(config)[0]["last_polled"]:  # as its runner would
        time.sleep(0.1)
    rivals = [
        (config, None),
        (elsewhere, "old"),
        (config, taken["name"]),
        (str(first.config), None),
    ]
    for path, name in rivals:
        with pytest.raises(PsiError, match="another `psi schedule` serves"):
            name_for(path, name)
    server.post(f"deployments/{released['id']}/pause_deployment")
    assert name_for(elsewhere, "old") == "old" and "Took over old" in said.pop()
    assert name_for(config, "chosen") == "chosen" and "Removed old" in said.pop()
    assert not server.deployments(config)

    with (
        sole_schedule(Project.of(config, "chosen")),
        pytest.raises(PsiError, match="choose another"),
        sole_schedule(Project.of(elsewhere, "chosen")),
    ):
        pass


def test_a_namesake_on_a_configured_api_fires_and_is_killed(
    first, tmp_path, background, wait_until, silent
):
    server, out = first.server, Output(tmp_path / "out")
    often = 'cron = "* * * * * */10"\ncron-timezone = "Asia/Tokyo"\n'
    config = project(tmp_path, often)
    schedule = background(*PSI, "schedule", config, env=server.env)
    [ours] = wait_until(lambda: server.deployments(config))
    assert ours["schedules"][0]["schedule"]["timezone"] == "Asia/Tokyo"
    assert ours["id"] != server.deployments(first.config)[0]["id"]
    wait_until(lambda: server.runs(ours, "COMPLETED"))
    write_events(tmp_path / "second.csv", {"second": (10, [(1, 2), (4, 6)])})
    (tmp_path / "second.csv").rename(tmp_path / "in/second.csv")
    wait_until(lambda: len(server.runs(ours, "COMPLETED")) > 1 and out.pairs)
    project(tmp_path, often, silent.url)
    with silent.await_run():
        family = psutil.Process(schedule.pid).children(recursive=True)
        assert is_locked(out.folder)
        schedule.kill()
        wait_until(lambda: not any(map(is_running, family)), 30)
    assert not is_locked(out.folder) and "Traceback" not in schedule.log.read_text()
    assert server.runs(ours, "CRASHED") and not server.runs(ours, "RUNNING")

    one, two = server.runs(ours, "COMPLETED")[:2]
    assert out.pairs == {"second": "first"} and one["end_time"] <= two["start_time"]
    of_one = {"id": {"any_": [one["id"]]}}
    stages = {"plan", "read", "fingerprint", "enrol", "index", "match", "write", "publish"}
    wait_until(lambda: {t["name"] for t in server.ask("task_runs", flow_runs=of_one)} == stages)
    assert "1 kept" in server.ask("artifacts", flow_runs=of_one)[0]["data"]
    assert any("1 kept" in log["message"] for log in server.ask("logs"))
    server.post(f"deployments/{ours['id']}/pause_deployment")


def test_a_namesake_on_its_own_server_is_killed_and_restarted(
    first, tmp_path, background, wait_until, free_port, silent
):
    config, port = project(tmp_path, RARELY, silent.url), free_port()
    env = first.env(port) | {"PREFECT_API_AUTH_STRING": "meant:for-another-server"}
    killed = background(*PSI, "schedule", config, env=env)
    server = wait_until(lambda: Server.announced_in(killed.log))
    [ours] = wait_until(lambda: server.deployments(config))
    server.post(f"deployments/{ours['id']}/create_flow_run")
    with silent.await_run():
        family = psutil.Process(killed.pid).children(recursive=True)
        assert is_locked(tmp_path / "out") and server.runs(ours, "RUNNING")
        assert not any(server.password in " ".join(each.cmdline()) for each in family)
        killed.kill()
        killed.wait()
        again = background(*PSI, "schedule", config, env=env)
        wait_until(lambda: not any(map(is_running, family)), 30)
    assert not is_locked(tmp_path / "out")
    assert wait_until(lambda: Server.announced_in(again.log)).address == f"http://127.0.0.1:{port}"
    assert len(server.runs(ours, "CRASHED")) == 1 and not server.runs(ours, "RUNNING")

    wait_until(lambda: server.deployments(config)[0]["tags"] != ours["tags"])
    polled = server.deployments(config)[0]["last_polled"]
    wait_until(lambda: server.deployments(config)[0]["last_polled"] != polled)
    family = psutil.Process(again.pid).children(recursive=True)
    again.terminate()
    again.wait(90)
    wait_until(lambda: not any(map(is_running, family)), 30)
    paused = [first.server.deployments(each)[0]["paused"] for each in (config, first.config)]
    assert paused == [True, False]
    assert "Traceback" not in killed.log.read_text() + again.log.read_text()

    written = [killed.log, again.log, first.log, *filter(Path.is_file, first.home.rglob("*"))]
    [holder] = [path for path in written if server.password.encode() in path.read_bytes()]
    assert holder == first.home / "psi/password" and holder.stat().st_mode & 0o777 == 0o600


def test_with_an_api_configured_runs_are_flows(first, tmp_path, background):
    env = first.server.env
    psi("run", tmp_path / "none.cif", "--out", tmp_path / "failed", status=1, env=env)
    failed = first.server.ask("flow_runs", flow_runs={"state": {"type": {"any_": ["FAILED"]}}})
    assert [each["state"]["message"] for each in failed] == ["nothing could be read"]
    run(tmp_path / "out", project(tmp_path).parent / "in")
    (check := tmp_path / "check.toml").write_text('inputs = "in"\nagainst = "out"\nout = "new"')
    assert background(sys.executable, ROOT / "flows/screening.py", check, env=env).wait(120) == 0
    assert Output(tmp_path / "new").pairs == {"first": "first"}


def test_an_api_that_does_not_answer(tmp_path, free_port):
    env = os.environ | {"PREFECT_API_URL": f"http://127.0.0.1:{free_port()}/api"}
    assert "--no-prefect" in psi("run", SAMPLES, "--out", tmp_path, status=1, env=env)
