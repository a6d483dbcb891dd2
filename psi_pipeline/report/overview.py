"""The report's tables and histograms, which cover every record."""

import posixpath
import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.kernels import Floats
from psi_pipeline.settings import Settings

MOST_ROWS = 200
_BINS = 20


def with_context(duplicates: pa.Table, records: pa.Table, settings: Settings) -> pa.Table:
    """Adds each pair's kind and sources, and `closeness`: the largest share of a limit it used."""
    own, kept = (
        pc.index_in(duplicates[name], single(records["key"])) for name in ("key", "kept_key")
    )
    sources = single(records["source"]).dictionary_encode()
    is_crystal = numbers(pc.equal(records["kind"], "crystal").take(own).fill_null(False))
    distance = numbers(pc.coalesce(duplicates["distance"], duplicates["psi_distance"]))
    limit = np.where(is_crystal, settings.tolerance, settings.event_tolerance)
    strain = numbers(duplicates["strain"].fill_null(0))
    closeness = np.maximum(
        distance / np.where(limit > 0, limit, np.inf), strain / (settings.strain or np.inf)
    )
    for name, column in {
        "is_crystal": pa.array(is_crystal),
        "source": sources.take(own),
        "kept_source": sources.take(kept),
        "measured": pa.array(distance),
        "closeness": pa.array(closeness),
    }.items():
        duplicates = duplicates.append_column(name, column)
    return duplicates


def _histogram(title: str, values: Floats, limit: float, unit: str) -> dict[str, Any]:
    counts = (
        np.histogram(np.minimum(values, limit), _BINS, (0, limit))[0] if limit else [len(values)]
    )
    return {"title": title, "limit": limit, "unit": unit, "counts": list(map(int, counts))}


def histograms(pairs: pa.Table, settings: Settings) -> list[dict[str, Any]]:
    crystal, distance = numbers(pairs["is_crystal"]), numbers(pairs["measured"])
    what = "Ψ distance" if settings.match == "psi" else "largest displacement"
    found = []
    if crystal.any():
        found.append(_histogram(f"Crystals: {what}", distance[crystal], settings.tolerance, "Å"))
        found.append(
            _histogram(
                "Crystals: strain",
                100 * numbers(pairs["strain"])[crystal],
                100 * settings.strain,
                "%",
            )
        )
    if not crystal.all():
        unit = "s" if settings.time_tolerance.has_unit or settings.time_unit else ""
        found.append(
            _histogram(f"Events: {what}", distance[~crystal], settings.event_tolerance, unit)
        )
    return found


def source_pairs(pairs: pa.Table) -> list[dict[str, Any]]:
    """Duplicates by the two sources; also by folder, for collections of one file per record."""
    sides = pairs.select(["kept_source", "source"]).drop_null()
    grouped = sides.group_by(["kept_source", "source"], use_threads=False).aggregate(
        [([], "count_all")]
    )
    by_source, by_folder = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for kept, other, count in zip(
        *(column.cast(pa.string()).to_pylist() for column in grouped.columns)
    ):
        by_source[kept, other] += int(count)
        by_folder[posixpath.dirname(kept), posixpath.dirname(other)] += int(count)
    views = {"source": by_source} | (
        {"folder": by_folder} if 10 < len(by_source) > len(by_folder) else {}
    )
    return [
        {
            "by": name,
            "total": len(counts),
            "rows": [(a[-300:], b[-300:], n) for (a, b), n in counts.most_common(MOST_ROWS)],
        }
        for name, counts in reversed(views.items())
    ]


def rejects_by_reason(rejects: pa.Table) -> dict[str, Any]:
    """Reasons that differ only in a quoted value, a site or a number count as one."""
    reasons = pc.value_counts(rejects["reason"])
    counts, spellings = Counter[str](), dict[str, list[str]]()
    for reason, count in zip(reasons.field(0).to_pylist(), reasons.field(1).to_pylist()):
        pattern = re.sub(r"'[^']*'|(?<=site )\S+|(?<![\w-])\d[\d.,]*", "…", reason)[:300]
        counts[pattern] += count
        spellings.setdefault(pattern, []).append(reason)
    rows = []
    for pattern, count in counts.most_common(50):
        examples = rejects.filter(pc.is_in(rejects["reason"], pa.array(spellings[pattern][:3])))[
            :3
        ].to_pylist()
        examples = [
            {k: v[:300] if isinstance(v, str) else v for k, v in row.items()} for row in examples
        ]
        title = pattern if len(spellings[pattern]) > 1 else spellings[pattern][0][:300]
        rows.append({"reason": title, "count": count, "examples": examples})
    return {"total": len(counts), "rows": rows}
