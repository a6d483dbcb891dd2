"""Inputs on moto, behind a relay that counts requests and can be cut."""

import re
import threading

import pytest

from psi_pipeline import export
from psi_pipeline.pipeline.stages.plan import _weight
from psi_pipeline.readers.registry import is_known
from psi_pipeline.readers.sources import stores
from psi_pipeline.readers.sources.listing import list_origins
from psi_pipeline.readers.sources.opening import sources_of, with_contents
from psi_pipeline.readers.sources.outages import Unreachable
from tests.helpers import SAMPLES, run
from tests.servers import moto_port, s3, s3_error  # noqa: F401

pytestmark = pytest.mark.slow
SALT = (SAMPLES / "crystals/salt.cif").read_bytes()


@pytest.fixture
def bucket(s3):  # noqa: F811
    s3.fs.pipe({f"bucket/in/{i:02}.cif": SALT for i in range(40)})
    return s3


def requests_for_objects(relay):
    seen = []
    relay.on_request = lambda data: seen.extend(re.findall(rb"^(\w+) /bucket/in/\d\d", data))
    return seen


def test_an_object_costs_one_request_and_none_if_it_is_unchanged(tmp_path, bucket):
    seen = requests_for_objects(bucket.relay)
    for _ in range(2):
        assert len(run(tmp_path / "out", "s3://bucket/in").records) == 40
        assert seen == [b"GET"] * 40
    assert export(tmp_path / "out", tmp_path / "kept.extxyz").duplicates == 39
    assert seen.count(b"GET") == 80


def test_a_few_objects_are_fetched_at_once_and_ahead(bucket):
    origins = list_origins(["s3://bucket/in"], is_known).origins
    assert _weight(origins[0]) > 20 * len(SALT)
    together, seen = threading.Barrier(4, timeout=20), []

    def hold_until_four(data):
        seen.append(data)
        if re.match(rb"GET /bucket/in/0[0-3]", data):
            together.wait()

    bucket.relay.on_request = hold_until_four
    _, first = next(contents := with_contents(origins))
    assert first.result() == SALT and not together.broken and len(seen) < len(origins)
    assert all(fetched.result() == SALT for _, fetched in contents)


def test_an_object_that_changes_is_never_cut_or_mixed(bucket, monkeypatch):
    origins = list_origins(["s3://bucket/in/00.cif"], is_known).origins
    bucket.fs.pipe("bucket/in/00.cif", SALT * 300)
    [(origin, fetched)] = with_contents(origins)
    assert [source.read() for source in sources_of(origin, fetched)] == [SALT * 300]
    monkeypatch.setattr(stores, "_BLOCK_BYTES", 1000)
    with stores.open_object(origin.location) as stream:
        stream.read(10)
        bucket.fs.pipe("bucket/in/00.cif", SALT.upper() * 300)
        with pytest.raises(Unreachable, match="replaced"):
            stream.read()


def test_outages_are_ridden_out_and_a_long_one_removes_nothing(tmp_path, bucket, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")  # so that the waiting is not the library's
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    cuts = [b"/in/20.cif", b"list-type"]

    def cut_once_each(data):
        if cuts and cuts[-1] in data:
            cuts.pop()
            bucket.relay.cut(1)

    bucket.relay.on_request = cut_once_each
    out = run(tmp_path, "s3://bucket/in")
    assert len(out.records) == 40 and out.rejects.empty and not cuts and bucket.relay.refused
    monkeypatch.setenv("PSI_RETRY_SECONDS", "0.2")
    bucket.fs.pipe({f"bucket/in/{i:02}.cif": SALT + b"\n" for i in range(40)})
    for failing, rejects in ((b".cif", 40), (b"/bucket", 41)):
        down = s3_error(503, "ServiceUnavailable")
        bucket.relay.on_request = lambda data, mark=failing, down=down: mark in data and down
        out = run(tmp_path, "s3://bucket/in", prune=True)
        assert (len(out.records), len(out.rejects)) == (40, rejects)


def test_globs_find_what_fsspec_finds_but_no_part_of_it(bucket):
    bucket.fs.pipe({f"bucket/{name}": SALT for name in ("a.cif", "b/c.cif", "b/d/e.cif", "b/f.x")})
    for pattern in ("*.cif", "*/*.cif", "**/*.cif", "b/**", "in/0[12].cif", "b/*", "?/d/e.cif"):
        theirs = bucket.fs.glob(f"bucket/{pattern}", detail=True)
        files = [f"s3://{name}" for name, info in theirs.items() if info["type"] == "file"]
        listing = list_origins([f"s3://bucket/{pattern}"], is_known)
        assert files and [origin.name for origin in listing.origins] == sorted(files)
    denied = s3_error(403, "AccessDenied")
    bucket.relay.on_request = lambda data: b"prefix=in" in data and denied
    listing = list_origins(["s3://bucket/*/*.cif"], is_known)
    assert listing.unreachable or len(listing.origins) == 41
