"""Small projects to schedule, and a client for the servers that tests start."""

import fcntl
import os
import re
import time
from base64 import b64encode
from typing import NamedTuple

import httpx

from tests.helpers import write_events

RARELY = 'cron = "0 2 29 2 *"\n'


class Server(NamedTuple):
    address: str
    password: str

    @classmethod
    def announced_in(cls, log):
        """Follows the directions that `psi schedule` prints; None until it has."""
        found = re.search(r"Prefect is at (\S+)\n.* password in (.+)\n", log.read_text())
        if found:
            with open(found[2]) as file:
                return cls(found[1], file.read().strip())

    @property
    def login(self):
        return {"Authorization": f"Basic {b64encode(self.password.encode()).decode()}"}

    @property
    def env(self):
        api = {"PREFECT_API_URL": f"{self.address}/api", "PREFECT_API_AUTH_STRING": self.password}
        return os.environ | api | {"PREFECT_RUNNER_POLL_FREQUENCY": "2"}

    def send(self, path, body, headers):
        url = f"{self.address}/api/{path}"
        for _ in range(20):  # 503 says that SQLite is busy; Prefect's own clients retry too
            answer = httpx.post(url, json=body, headers=headers, trust_env=False, timeout=60)
            if answer.status_code != 503:
                break
            time.sleep(0.5)
        return answer

    def post(self, path, **body):
        return self.send(path, body, self.login).raise_for_status().json()

    def ask(self, what, **query):
        return self.post(f"{what}/filter", **query)

    def deployments(self, config):
        return [d for d in self.ask("deployments") if d["parameters"]["config"] == str(config)]

    def runs(self, deployment, state):
        return self.ask(
            "flow_runs",
            deployments={"id": {"any_": [deployment["id"]]}},
            flow_runs={"state": {"type": {"any_": [state]}}},
            sort="START_TIME_ASC",
        )


def project(folder, keys=RARELY, inputs="in"):
    """Its config, which is always called nightly.toml."""
    (folder / "in").mkdir(parents=True, exist_ok=True)
    write_events(folder / "in/first.csv", {"first": (10, [(0, 1), (3, 5)])})
    (draft := folder / "draft").write_text(f'inputs = ["{inputs}"]\nout = "out"\n{keys}')
    return draft.replace(folder / "nightly.toml")


def is_locked(out):
    with open(out / "_psi/lock") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False
