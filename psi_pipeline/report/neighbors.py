"""The report on a folder of `psi nearest`."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.explain.records import Record, find_records
from psi_pipeline.kernels import Floats
from psi_pipeline.report.overview import MOST_ROWS
from psi_pipeline.report.scenes import marked_scene
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.manifest import Manifest
from psi_pipeline.store.tables import read_public

Entry = dict[str, Any]
_BINS, _NEAREST, _ISOLATED = 40, 200, 50
_MEASURES = ("score", "distance", "strain", "shift", "mirrored", "missing", "extra")


def _histogram(title: str, values: Floats, limit: float | None, unit: str) -> Entry:
    """The last bar takes the few values that would squeeze all the others."""
    end = max(float(np.quantile(values, 0.99)), 2 * (limit or 0)) or 1.0
    end = math.ceil(end) if end > 2 else end
    counts = np.histogram(np.minimum(values, end), _BINS, (0, end))[0].tolist()
    return {"title": title, "end": end, "limit": limit, "unit": unit, "counts": counts}


def _histograms(
    firsts: pa.Table, duplicates: pa.Table, unit: str, settings: Settings
) -> Iterator[Entry]:
    """`duplicates` are left of the limit; they stand in for the rows of their own groups."""

    def both(name: str) -> Floats:
        return np.concatenate([numbers(table[name]) for table in (firsts, duplicates)])

    distances, strains = both("distance"), both("strain")
    if (is_crystal := ~np.isnan(strains)).any():
        scores = np.maximum(distances / settings.tolerance, strains / settings.strain)
        yield _histogram("Crystals: nearest score", scores[is_crystal], 1, "times the limits")
    if len(scores := numbers(firsts["score"].filter(firsts["strain"].is_null()))):
        yield _histogram("Events: nearest score", scores, None, unit)
    unpaired = numbers(pc.add(firsts["missing"], firsts["extra"]))
    are_paired = ~is_crystal & (np.append(unpaired, np.zeros(len(duplicates))) == 0)
    if are_paired.any():
        title = "Events: largest displacement, where none is missing or extra"
        yield _histogram(title, distances[are_paired], settings.event_tolerance, unit)


def _once_a_pair(rows: Iterable[Entry]) -> list[Entry]:
    """Two records that are each other's nearest are listed once."""
    pairs: dict[frozenset[str], Entry] = {}
    for row in rows:
        pairs.setdefault(frozenset((row["key"], row["neighbor_key"])), row)
    return list(pairs.values())


def _each_kind(firsts: pa.Table, order: str, most: int) -> list[Entry]:
    """Scores of the two kinds have different units, so each has its own share of a list."""
    is_crystal, rows = firsts["strain"].is_valid(), list[Entry]()
    for chosen in (is_crystal, pc.invert(is_crystal)):
        ranked = firsts.filter(chosen).sort_by([("score", order), ("key", "ascending")])
        rows += ranked[:most].to_pylist()
    return rows


def neighbor_content(folder: Folder, manifest: Manifest) -> Entry:
    settings, rows = Settings.from_config(manifest.settings), read_public(folder, "nearest")
    firsts = rows.filter(pc.equal(rows["rank"], 1))
    records = read_public(folder, "records", ["key", "id", "formula", "keep"])
    duplicates = read_public(folder, "duplicates", ["distance", "strain"])
    if manifest.against:  # its matches are among the neighbours
        duplicates = duplicates[:0]
    else:  # a duplicate's rows would only repeat its kept record's
        records = records.filter(records["keep"])
        firsts = firsts.filter(pc.is_in(firsts["key"], single(records["key"])))
    alone = records.filter(pc.invert(pc.is_in(records["key"], single(firsts["key"]))))
    nearest = _once_a_pair(_each_kind(firsts, "ascending", _NEAREST))
    farthest = _each_kind(firsts, "descending", _ISOLATED)

    def found(column: str, is_cited: bool) -> dict[str, Record]:
        parts = manifest.cited if is_cited and manifest.cited is not None else manifest.parts
        keys = {row[column] for row in (*nearest, *farthest)}
        return {record.key: record for record in find_records(folder, parts, "key", keys)}

    own, others = found("key", False), found("neighbor_key", True)

    def drawn(chosen: list[Entry]) -> Iterator[Entry]:
        for row in chosen:
            scene = marked_scene(
                others[row["neighbor_key"]], own[row["key"]], row["score"], settings
            )
            yield {name: row[name] for name in _MEASURES} | scene

    units = {record.unit for record in own.values()} - {"Å"}
    unit = "periods" if settings.scale_free else units.pop() if len(units) == 1 else ""
    return {
        "histograms": list(_histograms(firsts, duplicates, unit, settings)),
        "nearest": {"total": len(firsts), "rows": drawn(nearest)},
        "isolated": {"total": len(firsts), "rows": drawn(farthest)},
        "alone": {
            "total": len(alone),
            "rows": [i[:100] for i in alone["id"][:MOST_ROWS].to_pylist()],
        },
    }
