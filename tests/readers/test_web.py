"""Files on web servers that refuse, stall, redirect and break off."""

import base64
import gzip
import ssl
import time

import pytest
from werkzeug.serving import make_ssl_devcert

from psi_pipeline.errors import PsiError
from psi_pipeline.readers.sources import web
from psi_pipeline.readers.sources.outages import Unreachable
from tests.helpers import SAMPLES, run

SALT = (SAMPLES / "crystals/salt.cif").read_bytes()


def fetch(url, **options):
    with web.download(url, **options) as downloaded:
        return downloaded.stream.read()


def test_each_failure_names_its_cause_and_removes_no_record(tmp_path, serve):
    server = serve(lambda request: request.reply(SALT))
    names = ["401", "403", "404", "503", "cut"]
    urls = [f"{server.url.replace('//', '//me:hunter2@')}/{n}.cif?token=s3cret" for n in names]
    assert len(run(tmp_path, *urls).records) == 5

    def fail(request):
        name = request.path[1:4]
        request.reply(SALT, cut=len(SALT) - 30) if name == "cut" else request.reply(b"", int(name))

    server.answer = fail
    out = run(tmp_path, *urls, prune=True)
    causes = ["401 Unauthorized", "403 Forbidden", "404 Not Found", "503 Service", "cut off"]
    assert all(cause in why for cause, why in zip(causes, out.rejects["reason"], strict=True))
    assert len(out.records) == 5
    for table in (out.records, out.rejects, out.runs):
        assert "hunter2" not in table.to_csv() and "s3cret" not in table.to_csv()


def test_a_download_that_fails_stops_a_rebuild(tmp_path, serve):
    server = serve(lambda request: request.reply(SALT))
    inputs = f"{server.url}/a.cif", SAMPLES / "crystals/quartz_right.cif"
    run(tmp_path, *inputs)
    server.answer = lambda request: request.reply(SALT, cut=9)
    with pytest.raises(PsiError, match="not rebuilt"):
        run(tmp_path, *inputs, rebuild=True)


def test_gzip_as_an_encoding_once_or_twice(tmp_path, serve):
    once = gzip.compress(SALT)
    bodies = {"/once.cif.gz": once, "/twice.cif.gz": gzip.compress(once), "/plain.cif": once}
    server = serve(lambda request: request.reply(bodies[request.path], Content_Encoding="gzip"))
    out = run(tmp_path, *(server.url + path for path in bodies))
    assert (len(out.records), len(out.kept), len(out.rejects)) == (3, 1, 0)


def test_an_unchanged_file_is_not_downloaded_again_even_if_head_is_refused(tmp_path, serve):
    server = serve(lambda r: r.reply(SALT, 200 if r.command == "GET" else 403, ETag='"1"'))
    for _ in range(2):
        assert len(run(tmp_path, f"{server.url}/a.cif").records) == 1
    assert [request.command for request in server.seen] == ["HEAD", "GET", "GET", "HEAD", "GET"]


def test_a_download_is_resumed_for_as_long_as_it_advances(serve):
    def answer(request):
        start = int(request.headers.get("Range", "bytes=0-")[6:-1])
        part = {"Content_Range": f"bytes {start}-{len(SALT) - 1}/{len(SALT)}"} if start else {}
        request.reply(SALT[start:], 206 if start else 200, cut=100, ETag='"1"', **part)

    server = serve(answer)
    assert fetch(server.url) == SALT and len(server.seen) == -(-len(SALT) // 100)


@pytest.mark.parametrize("etags", [('"1"', '"2"'), ('W/"1"', 'W/"1"'), ("", "")])
def test_two_versions_are_never_joined(serve, monkeypatch, etags):
    def answer(request):
        if len(server.seen) == 1:
            request.reply(b"old" * 100, cut=90, ETag=etags[0])
        elif "Range" in request.headers:  # as a server does that ignores If-Range
            request.reply(b"new" * 70, 206, ETag=etags[1], Content_Range="bytes 90-299/300")
        else:
            request.reply(b"new" * 100, ETag=etags[1])

    monkeypatch.setenv("PSI_RETRY_SECONDS", "10")
    assert fetch((server := serve(answer)).url) == b"new" * 100


def test_a_cut_shows_by_the_listed_size_where_the_answer_has_no_length(serve):
    server = serve(lambda request: request.reply(SALT, cut=50, has_length=False))
    with pytest.raises(Unreachable, match="cut off"):
        fetch(server.url, size=len(SALT))


def test_only_silence_times_out_and_a_silent_host_is_left_alone(serve, monkeypatch):
    def drip(request):
        request.reply(b"12345678", cut=0)
        for digit in b"12345678":
            time.sleep(0.1)
            request.wfile.write(bytes([digit]))

    monkeypatch.setattr(web, "_SILENT_SECONDS", 0.6)
    assert fetch((server := serve(drip)).url) == b"12345678"
    server.answer, server.seen = lambda _: time.sleep(2), []
    for _ in range(5):
        with pytest.raises(Unreachable, match="silent"):
            web.describe(server.url)
    assert len(server.seen) == 2


def test_a_password_follows_a_redirect_only_on_its_host(serve):
    other = serve(lambda request: request.reply(SALT))

    def redirect(request):
        is_second = request.path.startswith("/next")
        request.reply(
            b"",
            302,
            Location=f"{other.url}{request.path}&sig=1" if is_second else f"/next{request.path}",
        )

    own = serve(redirect)
    assert fetch(own.url.replace("//", "//me:p%40ss@") + "/a.cif?token=s3cret") == SALT
    login = "Basic " + base64.b64encode(b"me:p@ss").decode()
    assert [request.headers["Authorization"] for request in own.seen] == [login, login]
    [request] = other.seen
    assert "Authorization" not in request.headers and request.query == {"sig": "1"}
    assert "s3cret" not in f"{request.path}{request.headers}"


def test_proxy_variables(serve, monkeypatch):
    proxy, server = serve(lambda r: r.reply(b"by proxy")), serve(lambda r: r.reply(b"direct"))
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    assert fetch(server.url) == b"by proxy"
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    assert fetch(server.url) == b"direct"


def test_an_untrusted_certificate_is_named(tmp_path, serve, monkeypatch):
    certificate, key = make_ssl_devcert(str(tmp_path / "own"), host="localhost")
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)
    url = serve(lambda request: request.reply(SALT), tls).url.replace("127.0.0.1", "localhost")
    with pytest.raises(Unreachable, match="TLS certificate is not trusted .self.signed"):
        fetch(url)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", certificate)
    assert fetch(url) == SALT
