"""A folder of each format version must open, and grow, in every later release.

`format_N.zip` is `write_folder` as run by the release that introduced version N. Never rewrite one.
"""

import json
import shutil
from pathlib import Path

import fsspec
import pyarrow.parquet as pq
import pytest

from psi_pipeline import PsiError, Results
from psi_pipeline.report.page import write_report
from psi_pipeline.store.schemas import FORMAT_VERSION, SCHEMAS, tables_of
from tests.helpers import INPUTS, SAMPLES, Output, run

VERSIONS = range(1, FORMAT_VERSION + 1)


def copy_samples(place):
    """In memory, so that sources have the same names on every machine."""
    files = [*SAMPLES.glob("crystals/*"), *SAMPLES.glob("events/*"), INPUTS / "cif/mixed_site.cif"]
    for path in (*files, INPUTS / "events/one_bad_row.csv"):
        fsspec.filesystem("memory").pipe_file(f"/{place}/{path.name}", path.read_bytes())
    return f"memory://{place}"


def write_folder(folder):
    return run(folder, copy_samples("samples"), densities=2)


@pytest.mark.parametrize("version", VERSIONS)
def test_an_old_folder_opens_and_grows(tmp_path, version):
    shutil.unpack_archive(Path(__file__).with_name(f"format_{version}.zip"), tmp_path / "old")
    old = Output(tmp_path / "old")
    kept, fresh = old.kept, write_folder(tmp_path / "fresh")
    assert (len(old.records), old.pairs, len(old.rejects)) == (25, fresh.pairs, 1)
    assert old.records[["key", "psi_hash"]].equals(fresh.records[["key", "psi_hash"]])
    assert Results(old.folder).sequence("S15").period == 15
    assert "quartz_right" in Path(write_report(str(old.folder))).read_text()
    known = SAMPLES / "crystals", SAMPLES / "events"
    checked = run(tmp_path / "check", *known, command="check", against=str(old.folder))
    assert checked.kept == [] and Results(old.folder).table("passed_over").empty
    assert write_folder(old.folder).summary.counts.added == 0
    old.assert_same(fresh)
    grown = run(old.folder, copy_samples("copies"), densities=2)
    assert len(grown.records) == 50 and grown.kept == kept


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(("have_moved", "records"), [(False, 48), (True, 25)])
def test_an_old_folder_grows_from_other_sources_and_its_files_share_one_schema(
    tmp_path, version, have_moved, records
):
    old_sources = copy_samples("samples")
    if have_moved:
        fsspec.filesystem("memory").rm(old_sources, recursive=True)
    shutil.unpack_archive(Path(__file__).with_name(f"format_{version}.zip"), tmp_path)
    kept = Output(tmp_path).kept
    grown = run(tmp_path, SAMPLES / "crystals", SAMPLES / "events", densities=2)
    assert (len(grown.records), grown.kept, list(grown.runs["run"])) == (records, kept, [1, 2])
    for table in tables_of("run"):
        for file in (tmp_path / table).iterdir():
            assert pq.read_schema(file).equals(SCHEMAS[table]), file
            assert pq.read_schema(file).metadata == SCHEMAS[table].metadata


def test_a_folder_from_a_later_release_is_refused(tmp_path):
    run(tmp_path, SAMPLES / "events")
    manifest = tmp_path / "_psi/manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(PsiError, match="upgrade"):
        run(tmp_path, SAMPLES / "events", rebuild=True)


def test_someone_elses_table_folder_is_left_alone(tmp_path):
    (tmp_path / "records").mkdir()
    (tmp_path / "records/mine.parquet").write_text("mine")
    with pytest.raises(PsiError, match="did not write"):
        run(tmp_path, SAMPLES / "events")
