"""The Python API. It needs no server and no cluster. `psi_pipeline` exports these names."""

import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from psi_pipeline.config import validate
from psi_pipeline.crystals import space
from psi_pipeline.crystals.model import crystal_at
from psi_pipeline.crystals.radii import neighbor_radii
from psi_pipeline.density.sequence import PeriodicSequence
from psi_pipeline.errors import PsiError, UsageError
from psi_pipeline.kernels import Array
from psi_pipeline.matching.verdicts import Measures
from psi_pipeline.pipeline.request import Request
from psi_pipeline.pipeline.run import execute
from psi_pipeline.readers.crystals.ase_files import entry_of
from psi_pipeline.readers.tables.rows import cell_text
from psi_pipeline.report.comparison import Comparison, compare_records
from psi_pipeline.report.loading import load_records, unmatched_run
from psi_pipeline.report.projections import Line, crystal_profile, span_profile
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import Part, load
from psi_pipeline.store.payload import CRYSTAL, crystals_of, intervals_of
from psi_pipeline.store.records import find_records, read_public
from psi_pipeline.store.schemas import tables_of
from psi_pipeline.store.spread import read_table

_FEATURE_NAMES = ["spacing", *(f"d{k}_q{q}" for k in range(8) for q in range(8))]


def _entry(name: Any, structure: Any) -> str:
    if hasattr(structure, "get_chemical_symbols"):
        return json.dumps({"id": str(name), "attributes": entry_of(structure)})
    if hasattr(structure, "as_dict") and hasattr(structure, "sites"):
        return json.dumps({"id": str(name), "structure": structure.as_dict()}, default=str)
    raise TypeError(
        f"item {name} is a {type(structure).__name__}, not ase.Atoms or a pymatgen structure"
    )


def _column(values: pd.Series) -> pa.Array:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types, or Fractions
        return pa.array(
            [cell_text(value) for value in values.where(values.notna(), None)], pa.string()
        )


@contextmanager
def _as_input(records: Any, name: str = "records") -> Iterator[str]:
    """A path as it is; objects as a temporary file, so that they meet the same readers."""
    if isinstance(records, str | os.PathLike):
        yield os.fspath(records)
        return
    with tempfile.TemporaryDirectory(prefix="psi-") as folder:
        if isinstance(records, PeriodicSequence):
            rows = [(str(a), str(b), str(records.period)) for a, b in records.intervals]
            records = pd.DataFrame(rows, columns=["start", "end", "period"])
        if isinstance(records, pd.DataFrame):
            frame = (
                records.reset_index() if set(records.index.names) - {None, *records} else records
            )
            table = pa.table(
                [_column(values) for _, values in frame.items()], list(map(str, frame))
            )
            pq.write_table(table, path := f"{folder}/{name}.parquet")
        else:
            if hasattr(records, "get_chemical_symbols") or hasattr(records, "sites"):
                records = {name: records}
            with open(path := f"{folder}/{name}.jsonl", "w") as file:
                named = records.items() if isinstance(records, Mapping) else enumerate(records)
                file.writelines(_entry(*pair) + "\n" for pair in named)
        yield path


def _template(options: dict[str, Any]) -> Request:
    plain = {name: os.fspath(v) if isinstance(v, os.PathLike) else v for name, v in options.items()}
    return validate(plain).template()


def _positions(folder: Folder, parts: list[Part]) -> Array:
    """The order that puts the parts' records as they were in the input."""
    tables = [read_table(folder, part.records).select(["rank", "position"]) for part in parts]
    keys = [(name, "ascending") for name in ("rank", "position")]
    return np.array(pc.sort_indices(pa.concat_tables(tables), keys)) if parts else np.empty(0, int)


def deduplicate(records: Any, **options: Any) -> pd.DataFrame:
    """Group crystals or event sequences. Options are the config keys, such as `tolerance`.

    `records` is a list or dict of `ase.Atoms` or pymatgen structures, a DataFrame laid out like
    an input table, or paths. The result has a row for each record, in the order given: `id`
    (a list's index, as text), `keep`, `kept_id`, and the measures of the `duplicates` table.
    A record that could not be used is kept, and `rejected` says why.
    """
    if isinstance(records, Iterator):
        records = list(records)
    paths = [records] if isinstance(records, str | os.PathLike) else records
    are_paths = isinstance(paths, list | tuple) and all(
        isinstance(p, str | os.PathLike) for p in paths
    )
    with ExitStack() as stack:
        inputs = [
            stack.enter_context(_as_input(each)) for each in (paths if are_paths else [records])
        ]
        out = stack.enter_context(tempfile.TemporaryDirectory(prefix="psi-"))
        execute(replace(_template(options), inputs=tuple(inputs), out=out), allow_cluster=False)
        folder, results = Folder(out), Results(out)
        table = results.table("records").iloc[_positions(folder, load(folder).parts)]
        pairs, rejects = results.table("duplicates"), results.table("rejects")
    table = table.merge(pairs.drop(columns=["id", "kept_key"]), "left", "key")
    table["kept_id"] = table["kept_id"].fillna(table["id"])
    if len(rejects) and table.empty:
        place = f"{rejects['source'][0]}: " if are_paths else ""
        raise PsiError(f"nothing could be read: {place}{rejects['reason'][0]}")
    if len(rejects):
        unusable = rejects.assign(keep=True, kept_id=rejects["id"], rejected=rejects["reason"])
        table = pd.concat([table, unusable], ignore_index=True)
        if not are_paths and not isinstance(records, pd.DataFrame):
            names = records if isinstance(records, Mapping) else range(len(records))
            table = table.set_index("id").loc[list(map(str, names))].reset_index()
    about = ["kind", "size", "formula", "psi_hash", *Measures._fields, "warnings", "rejected"]
    return table.reindex(columns=["id", "keep", "kept_id", *["source"] * are_paths, *about])


def compare(a: Any, b: Any, **options: Any) -> Comparison:
    """Whether two records are duplicates, and why; as `psi compare --json` gives it.

    Each is an `ase.Atoms`, a pymatgen structure, a DataFrame of one record's events, a
    `PeriodicSequence`, or "FILE" or "FILE#ID".
    """
    template = _template(options)
    with _as_input(a, "a") as first, _as_input(b, "b") as second:
        one, other = load_records([first, second], template)
    return compare_records(one, other, template.settings)


def _features(folder: Folder, parts: list[Part], index: str) -> pd.DataFrame:
    names, rows = [], []
    for part in parts:
        records = read_table(folder, part.records)
        names += records[index].to_pylist()
        if part.kind == CRYSTAL:
            crystals = crystals_of(records)
            rows += [crystal_profile(crystal_at(crystals, i)) for i in range(len(records))]
        else:
            _, offsets, starts, ends, periods = intervals_of(records, part.kind)
            for low, high, period in zip(offsets, offsets[1:], periods):
                rows.append(span_profile(Line.of(starts[low:high], ends[low:high], period)))
    frame = pd.DataFrame(rows, pd.Index(names, name=index), _FEATURE_NAMES)
    return frame.iloc[_positions(folder, parts)]


def features(records: Any, **options: Any) -> pd.DataFrame:
    """65 numbers of Ψ for each record, by id: the same in whatever cell or period it is written.

    `records` is as for `deduplicate`. Raises PsiError if one cannot be used.
    """
    with _as_input(records) as path, unmatched_run(path, _template(options)) as run:
        for reject in run.first_rejects():
            raise PsiError(f"record {reject['id'] or reject['source']}: {reject['reason']}")
        return _features(run.folder, run.parts(), "id")


class Results:
    """An output folder, local or remote."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Folder(folder)
        self._tables = tables_of(load(self._folder).command)

    def table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise KeyError(f"there is no table {name!r}; choose from {', '.join(self._tables)}")
        return read_public(self._folder, name).to_pandas()

    def sequence(self, record: str, direction: int = 0) -> PeriodicSequence:
        """A record's fingerprint, by key or id: `.corners(k)` and `.psi(k, t)` give any ψ_k."""
        for column in ("key", "id"):
            found = list(find_records(self._folder, load(self._folder).parts, column, [record]))
            if len(found) == 1:
                return found[0].sequence(direction)
        raise KeyError(f"{len(found)} records have the id {record!r}" + "; use a key" * bool(found))

    def features(self) -> pd.DataFrame:
        """As the function `features`, by key."""
        return _features(self._folder, load(self._folder).parts, "key")


@dataclass(frozen=True)
class SpaceDensities:
    """Estimates of ψ_k(t[i]) as `psi[k, i]`, each within `error[k]`."""

    t: Array
    psi: Array
    error: Array

    def plot(
        self, path: str | os.PathLike[str], title: str = "Density functions", unit: str = "Å"
    ) -> None:
        """Draw the curves and the densigram to a .png, .svg or .pdf file."""
        from psi_pipeline.report.plots import check_plot, plot_space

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
    if (
        isinstance(cell, str | os.PathLike)
        or hasattr(cell, "get_chemical_symbols")
        or hasattr(cell, "sites")
    ):
        template = _template(options | ({} if radii is None else {"radii": radii}))
        with _as_input(cell) as path:
            [record] = load_records([path], template)
        if record.kind != CRYSTAL:
            raise UsageError("these are events; a PeriodicSequence gives their exact curves")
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
