"""A nightly run publishes while a check, a report, an export or Results reads the folder."""

import json
import re

import pandas as pd
import pytest

import psi_pipeline
from psi_pipeline import Results, api
from psi_pipeline.errors import PsiError
from psi_pipeline.exporting import ledger
from psi_pipeline.pipeline.stages import match
from psi_pipeline.report import page
from psi_pipeline.store import tables
from psi_pipeline.store.folder import Folder
from tests.helpers import run, write_events
from tests.servers import moto_port, s3  # noqa: F401

pytestmark = pytest.mark.slow
ONE, OTHER = (10, [(0, 1), (3, 5)]), (10, [(0, 7)])


class Collection:
    """Its nightly run replaces every record, and so every state file."""

    def __init__(self, out, source, monkeypatch):
        self.out, self._source, self._monkeypatch = out, source, monkeypatch
        run(out, write_events(source, {"old": ONE, "old copy": ONE}))

    def nightly(self, **options):
        records = {"new": ONE, "other": OTHER, "other copy": OTHER}
        run(self.out, write_events(self._source, records), **options)

    def changes_at(self, owner, name, **options):
        original = getattr(owner, name)

        def overtaken(*arguments, **keywords):
            self._monkeypatch.setattr(owner, name, original)
            self.nightly(**options)
            return original(*arguments, **keywords)

        self._monkeypatch.setattr(owner, name, overtaken)


@pytest.fixture(params=["disk", "s3"])
def collection(request, tmp_path, monkeypatch):
    if request.param == "s3":
        request.getfixturevalue("s3")
    out = "s3://bucket/out" if request.param == "s3" else str(tmp_path / "out")
    return Collection(out, tmp_path / "shifts.csv", monkeypatch)


on_disk = pytest.mark.parametrize("collection", ["disk"], indirect=True)


def check(collection, tmp_path):
    submitted = write_events(tmp_path / "submitted.csv", {"x": ONE, "y": OTHER})
    return run(tmp_path / "check", submitted, command="check", against=collection.out)


def test_a_check(collection, tmp_path):
    collection.changes_at(match, "match")
    assert check(collection, tmp_path).pairs == {"x": "new", "y": "other"}


@on_disk
def test_a_check_whose_database_is_rebuilt_with_other_settings(collection, tmp_path):
    collection.changes_at(match, "match", rebuild=True, time_tolerance=2)
    with pytest.raises(PsiError, match="rebuilt with other settings"):
        check(collection, tmp_path)


def test_a_report(collection):
    collection.changes_at(page, "_lookalikes")
    page.write_report(collection.out)
    text = Folder(collection.out).read("report.html").decode()
    content = json.JSONDecoder().raw_decode(text, re.search('{"folder":', text).start())[0]
    assert content["run"]["run"] == 2
    assert [group["members"] for group in content["groups"]["rows"]] == [["other copy"]]


@on_disk
def test_an_export(collection, tmp_path):
    collection.changes_at(ledger, "_verdicts")
    psi_pipeline.export(collection.out, tmp_path / "kept.csv")
    assert set(pd.read_csv(tmp_path / "kept.csv")["id"]) == {"new", "other"}


@on_disk
@pytest.mark.parametrize(
    ("owner", "name", "is_new"),
    [
        (tables.pq, "read_table", lambda results: len(results.table("records")) == 3),
        (api, "read_records", lambda results: len(results.features()) == 3),
        (api, "find_records", lambda results: results.sequence("other").period == 10),
    ],
)
def test_results(collection, owner, name, is_new):
    results = Results(collection.out)
    collection.changes_at(owner, name)
    assert is_new(results)


def test_a_table_is_whole_at_each_step_of_publishing(collection, monkeypatch):
    seen, put_in_place = [], Folder.put_in_place

    def watched(folder, staged, name):
        put_in_place(folder, staged, name)
        seen.append(sorted(Results(collection.out).table("records")["id"]))

    monkeypatch.setattr(Folder, "put_in_place", watched)
    collection.nightly()
    assert len(seen) > 3 and all(ids == ["new", "other", "other copy"] for ids in seen)
