"""The write stage: each part's share of the public tables, staged for publishing."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.density.curves import density_curves
from psi_pipeline.kernels import Array
from psi_pipeline.matching.verdicts import Measures
from psi_pipeline.pipeline.enrolling import share_of_part
from psi_pipeline.pipeline.indexing import write_entries
from psi_pipeline.pipeline.matching import final_verdicts
from psi_pipeline.pipeline.tasks import REJECTS, Job, Result
from psi_pipeline.store.identity import ids_of_keys, read_records
from psi_pipeline.store.manifest import Part, write_parquet
from psi_pipeline.store.payload import EVENTS, crystals_of, intervals_of, psi_hashes
from psi_pipeline.store.schemas import SCHEMAS, part_name
from psi_pipeline.store.spread import read_share, read_table, write_table

_CORNERS_AT_ONCE = 5_000_000


@dataclass(frozen=True)
class WriteTask:
    part: Part
    verdicts: tuple[str, ...]
    with_curves: bool  # its records, or the number of curves, changed


@dataclass(frozen=True)
class RejectsTask:
    old: str | None
    origins: str  # those read again or pruned, whose old rejects go
    new: tuple[str, ...]


def _lists(offsets: Array, values: Array) -> pa.Array:
    return pa.ListArray.from_arrays(offsets.astype(np.int32), values)


def _curve_tables(records: pa.Table, kind: str, curves: int) -> dict[str, Iterable[list[Any]]]:
    each, offsets, starts, ends, periods = intervals_of(records, kind)
    rows, directions = np.divmod(np.arange(len(periods)), each)
    keys = single(records["key"]) if each == 1 else single(records["key"]).take(rows)

    def densities() -> Iterator[list[Any]]:
        """A few sequences at a time: the corners take many times the room of the intervals."""
        step = max(1, len(periods) * _CORNERS_AT_ONCE // (3 * curves * len(starts)))
        for low in range(0, len(periods), step):
            bounds = offsets[low : low + step + 1]
            span, which = (
                slice(bounds[0], bounds[-1]),
                np.repeat(np.arange(len(bounds) - 1) + low, curves),
            )
            orders, corners, t, psi = density_curves(
                bounds - bounds[0],
                starts[span],
                ends[span] - starts[span],
                periods[low : low + step],
                curves,
            )
            yield [
                keys.take(which),
                directions[which],
                orders,
                _lists(corners, t),
                _lists(corners, psi),
            ]

    fingerprints = [keys, directions, periods, _lists(offsets, starts), _lists(offsets, ends)]
    return {"fingerprints": [fingerprints]} | ({"densities": densities()} if curves else {})


def _space_densities(job: Job, records: pa.Table) -> list[Any]:
    from psi_pipeline.crystals.space import space_densities

    crystals, orders = crystals_of(records), job.settings.max_k + 1
    grids, curves, errors = zip(
        *(
            space_densities(
                lattices[0], crystals.fractional[low:high], crystals.radii[low:high], job.settings
            )
            for lattices, low, high in zip(
                crystals.lattices, crystals.offsets, crystals.offsets[1:]
            )
        )
    )
    rows, ks = np.divmod(np.arange(len(records) * orders), orders)
    offsets = np.arange(len(rows) + 1) * len(grids[0])
    t, psi = _lists(offsets, np.tile(grids[0], len(rows))), _lists(offsets, np.ravel(curves))
    return [records["key"].take(rows), records["id"].take(rows), ks, t, psi, np.ravel(errors)]


def _verdict_tables(
    job: Job, task: WriteTask, records: pa.Table
) -> tuple[Part, dict[str, list[Any]]]:
    part, count = task.part, len(records)
    found = [read_table(job.folder, part.verdicts)] if part.verdicts else []
    if task.verdicts:
        found.append(read_share(job.folder, task.verdicts, share_of_part(part.number)))
    keep, kept_keys, tables = np.ones(count, bool), single(records["key"]), {}
    if found and len(verdicts := final_verdicts(pa.concat_tables(found))):
        part = replace(part, verdicts=write_table(job.folder, job.state("verdicts"), verdicts))
        verdicts = verdicts.filter(pc.greater_equal(verdicts["kept_ref"], 0))
        rows = np.searchsorted(numbers(records["ref"]), numbers(verdicts["ref"]))
        keep[rows] = False
        kept_keys = pc.replace_with_mask(kept_keys, pa.array(~keep), single(verdicts["kept_key"]))
        measures = [
            pa.array(numbers(verdicts[name]), from_pandas=True) for name in Measures._fields
        ]
        tables["duplicates"] = [
            *records.select(["key", "id"]).take(rows).columns,
            verdicts["kept_key"],
            ids_of_keys(verdicts["kept_key"]),
            *measures[:-1],
            measures[-1].cast(pa.bool_()),
        ]
    tables["records"] = [
        *records.select(["key", "id", "source"]).columns,
        pa.repeat(part.kind, count),
        records["size"],
        records["formula"],
        psi_hashes(records) if part.kind == EVENTS else pa.nulls(count, pa.string()),
        keep,
        kept_keys,
        records["warnings"],
        numbers(records["rank"]) >> 32,
    ]
    kept = write_entries(job, job.state("kept"), records, part.kind, keep & (job.command == "run"))
    return replace(part, kept=kept, duplicates=count - int(keep.sum())), tables


def write_part(job: Job, task: WriteTask) -> Result:
    part, records = task.part, read_records(job.folder, task.part)
    tables: dict[str, Iterable[list[Any]]]
    if job.command == "density":
        tables, names = {"space_densities": [_space_densities(job, records)]}, ["space_densities"]
    else:
        part, columns = _verdict_tables(job, task, records)
        tables, names = {name: [columns[name]] for name in columns}, ["records", "duplicates"]
        if task.with_curves:
            tables |= _curve_tables(records, part.kind, job.settings.densities)
            names += ["fingerprints", "densities"]
    staged = []
    for name in names:
        if name in tables or job.folder.exists(part_name(name, part.number)):
            file = job.work(f"{name}.parquet")
            write_parquet(job.folder, file, SCHEMAS[name], tables.get(name, ()))
            staged.append((file, part_name(name, part.number)))
    return {"part": asdict(part), "staged": staged}


def write_rejects(job: Job, task: RejectsTask) -> Result:
    tables = [read_table(job.folder, file) for file in task.new]
    if task.old:
        old, origins = read_table(job.folder, task.old), read_table(job.folder, task.origins)
        tables.append(
            old.filter(~np.isin(numbers(old["origin"]), [0, *numbers(origins["origin"])]))
        )
    rejects = pa.concat_tables([REJECTS.empty_table(), *tables])
    rejects = rejects.sort_by([(name, "ascending") for name in ("source", "line", "id", "reason")])
    public = rejects.drop_columns("origin").cast(SCHEMAS["rejects"])
    staged = write_parquet(job.folder, job.work("rejects.parquet"), public.schema, [public.columns])
    state = write_table(job.folder, job.state("rejects"), rejects)
    return {
        "state": state,
        "staged": [(staged, part_name("rejects", 0))],
        "count": len(rejects),
        "first": public.slice(0, 5).to_pylist(),
    }
