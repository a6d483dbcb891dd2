"""The Python API. It needs no server and no cluster. `psi_pipeline` exports these names."""

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from psi_pipeline.config import for_command, require_scores, resolve, validate
from psi_pipeline.crystals import space
from psi_pipeline.crystals.radii import neighbor_radii
from psi_pipeline.crystals.sheets import NO_DENSITIES
from psi_pipeline.density.sequence import PeriodicSequence
from psi_pipeline.errors import PsiError, UsageError
from psi_pipeline.explain import frames
from psi_pipeline.explain.comparison import explain_records, is_sheet
from psi_pipeline.explain.loading import file_contents, load_records, scratch_request
from psi_pipeline.explain.nearest_objects import nearest_in_memory
from psi_pipeline.explain.objects import load_object, load_objects, object_contents
from psi_pipeline.explain.records import CrystalRecord, Record, find_records
from psi_pipeline.explain.verdict import Comparison
from psi_pipeline.exporting.run import Exported, export_folder
from psi_pipeline.kernels import Floats
from psi_pipeline.matching.neighbors import Wanted
from psi_pipeline.pipeline.records import PlacedReject
from psi_pipeline.pipeline.request import Request
from psi_pipeline.pipeline.run import execute
from psi_pipeline.readers.crystals.objects import is_crystal_object
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import read_records
from psi_pipeline.store.manifest import Manifest, load
from psi_pipeline.store.reading import read_state, read_tables
from psi_pipeline.store.schemas import tables_of
from psi_pipeline.store.tables import read_public


def _is_path(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def _template(options: dict[str, Any]) -> Request:
    return validate({name: os.fspath(v) if _is_path(v) else v for name, v in options.items()})


def _record(thing: Any, name: str, template: Request) -> Record:
    if _is_path(thing):
        return load_records([os.fspath(thing)], template)[0]
    return load_object(thing, name, template.settings)


def _with_rejects(verdicts: pd.DataFrame, rejects: pd.DataFrame, by_source: bool) -> pd.DataFrame:
    table = verdicts.assign(kept_id=verdicts["kept_id"].fillna(verdicts["id"]))
    if len(rejects) and table.empty:
        place = f"{rejects['source'][0]}: " if by_source else ""
        raise PsiError(f"nothing could be read: {place}{rejects['reason'][0]}")
    if len(rejects):
        unusable = rejects.assign(keep=True, kept_id=rejects["id"], rejected=rejects["reason"])
        table = pd.concat([table, unusable], ignore_index=True)
    return table.reindex(columns=["id", "keep", "kept_id", *["source"] * by_source, *frames.ABOUT])


def _deduplicate_files(paths: Sequence[Any], template: Request) -> pd.DataFrame:
    with tempfile.TemporaryDirectory(prefix="psi-") as out:
        execute(scratch_request(template, list(map(os.fspath, paths)), out), allow_cluster=False)
        rejects = read_public(Folder(out), "rejects").to_pandas()
        return _with_rejects(frames.folder_verdicts(Folder(out)), rejects, by_source=True)


def deduplicate(records: Any, **options: Any) -> pd.DataFrame:
    """Group crystals or event sequences. Options are the config keys, such as `tolerance`.

    `records` is a list or dict of `ase.Atoms` or pymatgen structures, a DataFrame laid out like
    an input table, or paths. The result has a row for each record, in the order given: `id`
    (a list's index, as text), `keep`, `kept_id`, and the measures of the `duplicates` table.
    A record that could not be used is kept, and `rejected` says why.
    """
    if isinstance(records, Iterator):
        records = list(records)
    template, paths = _template(options), [records] if _is_path(records) else records
    if isinstance(paths, list | tuple) and all(map(_is_path, paths)):
        return _deduplicate_files(paths, template)
    loaded = load_objects(records, "records", template.settings)
    rejects = pd.DataFrame(loaded.rejects, columns=PlacedReject._fields)
    rejects = rejects.sort_values(["line", "id"], ignore_index=True)
    table = _with_rejects(frames.object_verdicts(loaded, template.settings), rejects, False)
    if len(rejects) and not isinstance(records, pd.DataFrame) and not template.settings.columns:
        names = records if isinstance(records, Mapping) else range(len(records))
        return table.set_index("id").loc[list(map(str, names))].reset_index()
    return table


def compare(a: Any, b: Any, **options: Any) -> Comparison:
    """Whether two records are duplicates, and why; as `psi compare --json` gives it.

    Each is an `ase.Atoms`, a pymatgen structure, a DataFrame of one record's events, a
    `PeriodicSequence`, or "FILE" or "FILE#ID".
    """
    template = _template(options)
    if _is_path(a) and _is_path(b):  # together, so that one file is read once
        one, other = load_records([os.fspath(a), os.fspath(b)], template)
    else:
        one, other = _record(a, "a", template), _record(b, "b", template)
    return explain_records(one, other, template.settings)


def _warn_of(rejects: Sequence[PlacedReject]) -> None:
    if rejects:
        first = f"{rejects[0].id or rejects[0].source}: {rejects[0].reason}"
        warnings.warn(
            f"records that could not be used: {len(rejects)}, such as {first}", stacklevel=3
        )


def _nearest_of_files(paths: Sequence[Any], template: Request) -> pd.DataFrame:
    with tempfile.TemporaryDirectory(prefix="psi-") as out:
        request = replace(template, inputs=tuple(map(os.fspath, paths)), out=out)
        execute(for_command(request, "nearest"), allow_cluster=False)
        rejects = read_public(Folder(out), "rejects").to_pylist()
        _warn_of([PlacedReject(0, **row) for row in rejects])
        return read_public(Folder(out), "nearest").to_pandas()


def nearest(records: Any, against: Any = None, **options: Any) -> pd.DataFrame:
    """The table `nearest`: what each record is nearly the same as. Options include `count`.

    `records` is as for `deduplicate`. Neighbours are the kept records of `against`, which is an
    output folder whose settings then apply, or objects like `records`; or else those of `records`,
    outside each one's own group. Records that cannot be used are warned of, and have no row.
    """
    if _is_path(against):
        options["against"] = against
    template = resolve(None, {k: os.fspath(v) if _is_path(v) else v for k, v in options.items()})
    require_scores(settings := template.settings)
    records = list(records) if isinstance(records, Iterator) else records
    paths = [records] if _is_path(records) else records
    if isinstance(paths, list | tuple) and paths and all(map(_is_path, paths)):
        if against is not None and not template.against:
            raise UsageError("beside files, `against` must be an output folder")
        return _nearest_of_files(paths, template)
    loaded = others = load_objects(records, "records", settings)
    if against is not None and not template.against:
        others = load_objects(against, "against", settings)
    _warn_of([*loaded.rejects, *(others.rejects if others is not loaded else ())])
    database = Folder(against) if template.against else None if against is None else others
    wanted = Wanted(template.count, template.reach)
    return nearest_in_memory(loaded, database, wanted, settings).to_pandas()


def features(records: Any, **options: Any) -> pd.DataFrame:
    """65 numbers of Ψ for each record, by id: the same in whatever cell or period it is written.

    `records` is as for `deduplicate`. Raises PsiError if one cannot be used.
    """
    template = _template(options)
    with (
        file_contents(os.fspath(records), template)
        if _is_path(records)
        else nullcontext(object_contents(records, "records", template.settings))
    ) as contents:
        for reject in contents.rejects:
            raise PsiError(f"record {reject.id or reject.source}: {reject.reason}")
        return frames.feature_frame(contents.tables, "id")


def export(
    folder: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    sources: Sequence[str | os.PathLike[str]] = (),
    query: str | None = None,
) -> Exported:
    """Write an output folder's kept records to `path`, as `psi export` does, and count them.

    `sources` and `query` are for inputs that their stored names do not open, such as a database
    with a password. Raises PsiError, and writes nothing, if a source has changed or gone.
    """
    given: Any = [sources] if _is_path(sources) else sources
    return export_folder(Folder(folder), os.fspath(path), list(map(os.fspath, given)), query)


class Results:
    """An output folder, local or remote. Each call reads one state of it: the latest."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Folder(folder)
        self._tables = tables_of(load(self._folder).command)

    def table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise KeyError(f"there is no table {name!r}; choose from {', '.join(self._tables)}")
        return read_tables(self._folder, lambda folder, _: read_public(folder, name)).to_pandas()

    def sequence(self, record: str, direction: int = 0) -> PeriodicSequence:
        """A record's fingerprint, by key or id: `.corners(k)` and `.psi(k, t)` give any ψ_k."""

        def find(manifest: Manifest) -> list[Record]:
            by_key = list(find_records(self._folder, manifest.parts, "key", [record]))
            return by_key or list(find_records(self._folder, manifest.parts, "id", [record]))

        if len(found := read_state(self._folder, find)) == 1:
            return found[0].sequence(direction)
        raise KeyError(f"{len(found)} records have the id {record!r}" + "; use a key" * bool(found))

    def features(self) -> pd.DataFrame:
        """As the function `features`, by key."""
        stored = read_state(
            self._folder,
            lambda manifest: [(p.kind, read_records(self._folder, p)) for p in manifest.parts],
        )
        return frames.feature_frame(stored, "key")


@dataclass(frozen=True)
class SpaceDensities:
    """Estimates of ψ_k(t[i]) as `psi[k, i]`, each within `error[k]`."""

    t: Floats
    psi: Floats
    error: Floats

    def plot(
        self, path: str | os.PathLike[str], title: str = "Density functions", unit: str = "Å"
    ) -> None:
        """Draw the curves and the densigram to a .png, .svg or .pdf file."""
        from psi_pipeline.explain.plots import check_plot, plot_space

        check_plot(os.fspath(path))
        plot_space(self.t, self.psi, self.error.max(), title, unit, os.fspath(path))


def space_densities(
    cell: Any, points: Any = None, radii: Any = None, **options: Any
) -> SpaceDensities:
    """ψ_k of balls on a lattice in 1, 2 or 3 dimensions, on a grid of t.

    Give a cell (a vector in each row), Cartesian points (default: the origin) and their radii
    (default 0; or "neighbor"). Or give a crystal as for `compare`, with `radii` as in a config.
    Options are `accuracy`, `max_k`, `max_t` and `steps`.
    """
    if _is_path(cell) or is_crystal_object(cell):
        template = _template(options | ({} if radii is None else {"radii": radii}))
        record = _record(cell, "crystal", template)
        if not isinstance(record, CrystalRecord):
            raise UsageError("these are events; a PeriodicSequence gives their exact curves")
        if is_sheet(record):
            raise PsiError(f"{record.id}: {NO_DENSITIES}")
        cell, _, _, sites, _, sizes = record.crystal
    else:
        template, cell = _template(options), np.atleast_2d(np.asarray(cell, float))
        n = len(cell)
        if (
            cell.shape != (n, n)
            or n > 3
            or not abs(np.linalg.det(cell)) > 1e-12 * np.prod(np.linalg.norm(cell, axis=1))
        ):
            raise ValueError(
                "the cell must be 1, 2 or 3 independent vectors, each of as many numbers"
            )
        cartesian = np.asarray(np.zeros((1, n)) if points is None else points, float)
        if (
            not cartesian.size
            or (cartesian.shape[-1:] != (n,) and n > 1)
            or not np.isfinite(cartesian).all()
        ):
            raise ValueError(f"points must be one or more rows of {n} finite numbers")
        cell = space.reduced_cell(cell)
        sites = cartesian.reshape(-1, n) @ np.linalg.inv(cell)
        if isinstance(radii, str) and radii == "neighbor":
            radii = neighbor_radii(cell, sites)
        sizes = np.broadcast_to(np.asarray(0 if radii is None else radii, float), len(sites))
        if not np.all((sizes >= 0) & np.isfinite(sizes)):
            raise ValueError("radii must be finite, and 0 or more")
    return SpaceDensities(*space.space_densities(cell, sites, sizes, template.settings))
