"""An OPTIMADE server that pages, withholds fields, and fails."""

import json
import time

import ase.io
import pytest
from ase.build import bulk

from psi_pipeline import export
from psi_pipeline.errors import PsiError
from psi_pipeline.readers.sources import optimade_api
from psi_pipeline.readers.tables.columns import OPTIMADE_COLUMNS
from tests.helpers import SAMPLES, entry_of, run

NAMES = ["Cu", "Fe", "Si", "Mg", "Cu", "Al"]
ATTRIBUTES = [entry_of(bulk(name)) | {"_x_energy": -i} for i, name in enumerate(NAMES)]
QUERY = "/v1/structures?filter=nelements=1 AND nsites<9"


def page(request, stop=6):
    """Two entries, with structures only on request. Its relative link forgets the fields."""
    start = int(request.query.get("page_offset", 0))
    fields = request.query.get("response_fields", "_x_energy").split(",")
    data = [
        {
            "id": f"s{i}",
            "type": "structures",
            "attributes": {f: ATTRIBUTES[i].get(f) for f in fields},
        }
        for i in range(start, min(start + 2, stop))
    ]
    link = f"structures?page_offset={start + 2}" if start + 2 < stop else None
    meta = {"api_version": "1.2.0", "more_data_available": bool(link), "data_returned": stop}
    return {"data": data, "meta": meta, "links": {"next": {"href": link} if start else link}}


def test_every_field_that_is_read_is_asked_for():
    assert {*optimade_api.FIELDS, *optimade_api.NEWER_FIELDS} == set(OPTIMADE_COLUMNS)


def test_all_pages_are_read_and_exported(tmp_path, serve):
    def answer(request):
        if request.query.get("_x_key") != "s3cret":
            request.reply({"errors": [{"detail": "no key"}]}, 401)
        elif "site_coordinate_span" in request.path:
            request.reply({"errors": [{"detail": "unknown field"}]}, 400)
        else:
            request.reply(page(request))

    server = serve(answer)
    url = f"{server.url}{QUERY}&_x_key=s3cret"
    out = run(tmp_path / "out", url, prefer="min:_x_energy")
    assert out.pairs == {"s0": "s4"} and len(out.records) == 6 and out.rejects.empty
    assert set(out.records["source"]) == {server.url + QUERY} and not any(out.warnings.values())
    assert server.seen[2].query["filter"] == "nelements=1 AND nsites<9"
    with pytest.raises(PsiError, match="401 Unauthorized: no key.*--source"):
        export(out.folder, tmp_path / "kept.extxyz")
    export(out.folder, tmp_path / "kept.extxyz", sources=[url])
    kept = [atoms[0].symbol for atoms in ase.io.read(tmp_path / "kept.extxyz", ":")]
    assert kept == NAMES[1:]
    assert export(out.folder, tmp_path / "files", sources=[url]).kept == 5


def test_a_busy_server_is_waited_for(tmp_path, serve, monkeypatch):
    failures, times = [(503, {}), (429, {"Retry_After": 2})], []

    def answer(request):
        status, headers = (200, {})
        if request.query.get("page_offset") == "2":
            times.append(time.monotonic())
            status, headers = failures.pop() if failures else (status, headers)
        request.reply(page(request), status, **headers)

    monkeypatch.setenv("PSI_RETRY_SECONDS", "20")
    out = run(tmp_path, serve(answer).url + QUERY)
    assert len(out.records) == 6 and out.rejects.empty and times[1] - times[0] >= 2


def test_only_a_whole_listing_removes_records(tmp_path, serve):
    server, other = serve(lambda r: r.reply(page(r))), serve(lambda r: r.reply(page(r)))
    url = server.url + QUERY
    run(tmp_path, url)

    def with_link(link, **meta):
        return lambda r: r.reply(
            page(r) | {"links": {"next": link}, "meta": page(r)["meta"] | meta}
        )

    second_pages = {
        "500 Internal": lambda r: r.reply(b"", 500),
        "cut off": lambda r: r.reply(page(r), cut=99),
        "not a whole OPTIMADE response": lambda r: r.reply(b"<html>"),
        "gives no link": with_link(None),
        "announced 6": with_link(None, more_data_available=False),
        "loop": with_link("?page_offset=2"),
        "nothing new": lambda r: with_link(f"?page_offset=2&n={len(server.seen)}")(r),
        "another host": with_link(f"{other.url}/v1/structures?page_offset=4"),
    }
    for cause, second in second_pages.items():
        server.answer = lambda r, fail=second: fail(r) if "offset" in r.path else r.reply(page(r))
        out = run(tmp_path, url, prune=True)
        [reason] = out.rejects["reason"]
        assert cause in reason and "no stored record was removed" in reason
        assert sorted(out.records["id"]) == [f"s{i}" for i in range(6)]
    assert not other.seen
    for stop, options, left in ((3, {}, 3), (0, {}, 3), (0, {"prune": True}, 0)):
        server.answer = lambda request, stop=stop: request.reply(page(request, stop))
        assert len(run(tmp_path, url, **options).records) == left


def test_one_entry_and_files_with_like_addresses(tmp_path, serve):
    def saved(name):
        entry = {"id": name, "type": "structures", "attributes": ATTRIBUTES[0]}
        return {"data": [entry], "meta": {}, "links": {"next": f"{server.url}/followed"}}

    def answer(request):
        bodies = {
            "s0": {"data": page(request)["data"][0], "meta": {"data_returned": 1}},
            "salt": (SAMPLES / "crystals/salt.cif").read_bytes(),
            "page.json": saved("served"),
        }
        request.reply(bodies[request.path.partition("?")[0].rpartition("/")[2]])

    server = serve(answer)
    (file := tmp_path / "structures.json").write_text(json.dumps(saved("local")))
    urls = (f"{server.url}/v1/structures/{name}" for name in ("s0", "salt", "page.json"))
    out = run(tmp_path / "out", file, *urls)
    assert sorted(out.records["id"]) == ["local", "s0", "salt", "served"] and out.rejects.empty
    assert not any("followed" in request.path for request in server.seen)


@pytest.mark.parametrize(
    ("link", "followed"),
    [
        ("http://db.example/s?p=2", "https://me:pw@db.example/s?p=2&api_key=k"),
        ("https://DB.example:443/s?api_key=k&p=2", "https://me:pw@db.example/s?p=2&api_key=k"),
        ("https://db.example@other.example/s", None),
        ("file://db.example/s", None),
    ],
)
def test_credentials_stay_on_their_host_and_under_tls(link, followed):
    assert optimade_api._on_host(link, "https://me:pw@db.example/s?api_key=k") == followed
