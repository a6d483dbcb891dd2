"""A small HTTP server on loopback, which answers as a test tells it to."""

import json
import threading
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from psi_pipeline.readers.sources.outages import forget_outages


class Request(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.query = dict(parse_qsl(urlsplit(self.path).query))
        self.close_connection = True
        self.server.seen.append(self)
        with suppress(ConnectionError):
            self.server.answer(self)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass

    def reply(self, body=b"", status=200, cut=None, has_length=True, **headers):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        headers |= {"Connection": "close"} | ({"Content_Length": len(body)} if has_length else {})
        for name, value in headers.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[:cut])


@pytest.fixture
def serve(monkeypatch):
    """Starts a server from a function of the request. It has a `url`, and the requests `seen`."""
    monkeypatch.setenv("PSI_RETRY_SECONDS", "0")
    forget_outages()
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)

    def start(answer, tls=None):
        server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Request))
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.answer, server.seen = answer, []
        server.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        stack.callback(server.shutdown)
        return server

    with ExitStack() as stack:
        yield start
