"""Real servers on loopback. Import the fixtures that a test file uses, and those that they use:

from tests.servers import moto_port, s3  # noqa: F401
"""

import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pytest
import s3fs


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()


class Relay:
    """Passes TCP connections on to a local port, unless it is cut.

    `on_request(data)` sees each piece that a client sends. It may return bytes, to answer in
    the server's place, or LOSE_ANSWER, to let the server act but hang up on the client.
    """

    LOSE_ANSWER = object()

    def __init__(self, target):
        self.on_request = lambda data: None
        self.refused = 0  # connections, while cut
        self._target, self._is_cut, self._open = target, False, set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, seconds=None):
        """Drop every connection, and each new one, for so long or until `mend`."""
        self._is_cut = True
        for connection in list(self._open):
            _hang_up(connection)
        if seconds is not None:
            timer = threading.Timer(seconds, self.mend)
            timer.daemon = True
            timer.start()

    def mend(self):
        self._is_cut = False

    def close(self):
        _hang_up(self._listener)
        self.cut()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                if self._is_cut:
                    self.refused += 1
                    _hang_up(client)
                    continue
                server = socket.create_connection(("127.0.0.1", self._target))
                self._open |= {client, server}
                mute = threading.Event()
                for carry in (self._requests, self._answers):
                    arguments = (carry, client, server, mute)
                    threading.Thread(target=self._until_closed, args=arguments, daemon=True).start()

    def _until_closed(self, carry, client, server, mute):
        with suppress(OSError):
            for connection in (client, server):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            carry(client, server, mute)
        for connection in (client, server):
            _hang_up(connection)
            self._open.discard(connection)

    def _requests(self, client, server, mute):
        while data := client.recv(2**16):
            verdict = self.on_request(data)
            if isinstance(verdict, bytes):
                head, gap, body = verdict.partition(b"\r\n\r\n")
                client.sendall(head + gap + (b"" if data.startswith(b"HEAD ") else body))
                return
            if verdict is self.LOSE_ANSWER:
                mute.set()
            server.sendall(data)

    def _answers(self, client, server, mute):
        while data := server.recv(2**16):
            is_final = not data.startswith(b"HTTP/1.1 100")
            if mute.is_set() and is_final:
                return
            client.sendall(data)


def s3_error(status, code):
    """An answer for `Relay.on_request`."""
    body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
    head = f"HTTP/1.1 {status} Error\r\nConnection: close\r\nContent-Length: {len(body)}"
    return f"{head}\r\n\r\n{body}".encode()


@contextmanager
def moto_server():
    """Gives its port."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        while True:
            assert process.poll() is None, "moto did not start"
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        yield port
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def moto_port():
    with moto_server() as port:
        yield port


class S3(NamedTuple):
    fs: Any  # straight to the server, whatever befalls the relay
    relay: Relay


@pytest.fixture
def s3(moto_port, monkeypatch):
    """An empty `s3://bucket`, which this process and its children reach through the relay."""
    relay, direct = Relay(moto_port), f"http://127.0.0.1:{moto_port}"
    for name in ("AWS_PROFILE", "AWS_ENDPOINT_URL_S3", "AWS_SESSION_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    without_proxy.open(f"{direct}/moto-api/reset", b"").close()
    s3fs.S3FileSystem.clear_instance_cache()
    fs = s3fs.S3FileSystem(endpoint_url=direct, use_listings_cache=False)
    fs.mkdir("bucket")
    yield S3(fs, relay)
    relay.close()
