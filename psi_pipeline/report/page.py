"""`psi report`: one HTML file that works offline, and stays small however large the run."""

import base64
import hashlib
import json
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import numbers, single
from psi_pipeline.errors import PsiError
from psi_pipeline.explain.comparison import compare_records
from psi_pipeline.explain.records import find_records
from psi_pipeline.matching.blocks import LOOKALIKE
from psi_pipeline.pipeline.commands import COMMANDS
from psi_pipeline.readers.sources.listing import OUTPUT_MARKER
from psi_pipeline.report import overview
from psi_pipeline.report.neighbors import neighbor_content
from psi_pipeline.report.scenes import element_styles, scene_of
from psi_pipeline.settings import Settings
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import read_records
from psi_pipeline.store.manifest import Manifest, Part, load
from psi_pipeline.store.reading import read_tables
from psi_pipeline.store.spread import read_table
from psi_pipeline.store.tables import read_public

# The most entries in each list, and the bytes that it may take.
_GROUPS, _CLOSE_CALLS, _LOOKALIKES = (2000, 5_000_000), (200, 2_000_000), (100, 1_000_000)
_NEIGHBORS = 400, 3_000_000
_MEMBERS, _LOOKALIKES_TRIED = 200, 500
_MEASURES = ("psi_distance", "distance", "strain", "shift", "mirrored", "closeness")
Entry = dict[str, Any]


def _json(value: Any) -> str:
    """Safe inside a script element, whatever the ids hold."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _within(entries: Iterable[Entry], bounds: tuple[int, int]) -> list[Entry]:
    chosen, size = list[Entry](), 0
    for entry in entries:
        size += len(_json(entry))
        if len(chosen) == bounds[0] or size > bounds[1]:
            break
        chosen.append(entry)
    return chosen


def _largest_groups(pairs: pa.Table) -> tuple[list[Entry], int]:
    """Each group by its worst-fitting duplicate, and the number of groups."""
    groups = numbers(single(pairs["kept_key"]).dictionary_encode().indices)
    sizes = np.bincount(groups)
    order = np.lexsort((-numbers(pairs["closeness"]), groups))
    starts, ids = np.cumsum(sizes) - sizes, single(pairs["id"])
    largest = np.argsort(-sizes, kind="stable")[: _GROUPS[0]]
    entries = pairs.take(order[starts[largest]]).to_pylist()
    for entry, group in zip(entries, largest):
        members = ids.take(order[starts[group] :][: min(sizes[group], _MEMBERS)]).to_pylist()
        entry.update(count=int(sizes[group]), members=[name[:100] for name in members])
    return entries, len(sizes)


def _equal_hashes(records: pa.Table) -> tuple[list[Entry], int]:
    kept = records.select(["key", "psi_hash"]).filter(records["keep"]).drop_null()
    classes = numbers(single(kept["psi_hash"]).dictionary_encode().indices)
    firsts = np.unique(classes, return_index=True)[1][classes]
    rows = np.flatnonzero(firsts != np.arange(len(kept)))
    shown = rows[: _LOOKALIKES[0]]
    pairs = pa.table({"key": kept["key"].take(shown), "kept_key": kept["key"].take(firsts[shown])})
    return pairs.to_pylist(), len(rows)


def _lookalikes(folder: Folder, manifest: Manifest, records: pa.Table) -> tuple[list[Entry], int]:
    """Kept records that share a hash, or passed the Ψ filter, with another; and their number."""
    found, total = _equal_hashes(records)
    for part in manifest.parts:
        verdicts = read_table(folder, part.verdicts) if part.verdicts else None
        if verdicts is not None:
            verdicts = verdicts.filter(pc.equal(verdicts["kept_ref"], LOOKALIKE))
            total += len(verdicts)
            if len(verdicts := verdicts[: _LOOKALIKES_TRIED - len(found)]):
                stored = read_records(folder, part)
                keys = stored["key"].take(pc.index_in(verdicts["ref"], single(stored["ref"])))
                found += pa.table({"key": keys, "kept_key": verdicts["kept_key"]}).to_pylist()
    unique = list({entry["key"]: entry for entry in found}.values())
    return unique, total - len(found) + len(unique)


def _kept_parts(folder: Folder, manifest: Manifest) -> tuple[Folder, list[Part]]:
    """Where the kept records are. A check of format 1 has no copies of its database's."""
    if manifest.cited is not None:
        return folder, manifest.cited
    if not manifest.against:
        return folder, manifest.parts
    database = Folder(manifest.against)
    return database, load(database).parts if database.exists(OUTPUT_MARKER) else []


def _duplicate_content(folder: Folder, manifest: Manifest) -> Entry:
    settings = Settings.from_config(manifest.settings)
    records = read_public(folder, "records", ["key", "kind", "source", "psi_hash", "keep"])
    pairs = overview.with_context(read_public(folder, "duplicates"), records, settings)
    groups, group_count = _largest_groups(pairs)
    closeness = numbers(pairs["closeness"])
    rows = np.argsort(-closeness, kind="stable")[: _CLOSE_CALLS[0]]
    calls = pairs.take(rows[closeness[rows] > 1e-6]).to_pylist()
    lookalikes, lookalike_count = _lookalikes(folder, manifest, records)

    entries = (*groups, *calls, *lookalikes)
    others = {
        r.key: r for r in find_records(folder, manifest.parts, "key", {e["key"] for e in entries})
    }
    home, parts = _kept_parts(folder, manifest)
    kept = {r.key: r for r in find_records(home, parts, "key", {e["kept_key"] for e in entries})}

    def drawn(chosen: list[Entry], apart: bool = False) -> Iterable[Entry]:
        for entry in chosen:
            if entry["key"] not in others or entry["kept_key"] not in kept:
                continue  # removed since from the database of a check of format 1
            pair = kept[entry["kept_key"]], others[entry["key"]]
            shown = {
                name: entry[name] for name in (*_MEASURES, "count", "members") if name in entry
            }
            if apart:
                verdict = compare_records(*pair, settings)
                if verdict.differs not in ("arrangement", "mirror", "shift", "labels"):
                    continue  # the quick filter passed them, but Ψ in full does not agree
                shown = {"reason": verdict.reason, "psi_distance": verdict.psi_distance}
            yield shown | scene_of(*pair, settings)

    return {
        "groups": {"total": group_count, "rows": _within(drawn(groups), _GROUPS)},
        "calls": {
            "total": int((closeness > 1e-6).sum()),
            "rows": _within(drawn(calls), _CLOSE_CALLS),
        },
        "lookalikes": {
            "total": lookalike_count,
            "rows": _within(drawn(lookalikes, True), _LOOKALIKES),
        },
        "histograms": overview.histograms(pairs, settings),
        "sources": overview.source_pairs(pairs),
    }


def _content(folder: Folder, manifest: Manifest) -> Entry:
    if COMMANDS[manifest.command].searches:
        content = neighbor_content(folder, manifest)
        for name in ("nearest", "isolated"):
            content[name]["rows"] = _within(content[name]["rows"], _NEIGHBORS)
    else:
        content = _duplicate_content(folder, manifest)
    run = read_public(folder, "runs").sort_by("run")[-1:].to_pylist()[0]
    return {
        "folder": str(folder),
        "run": run | {"started": str(run["started"])[:16]},
        "settings": manifest.settings,
        "elements": element_styles(),
        "rejects": overview.rejects_by_reason(read_public(folder, "rejects")),
        **content,
    }


def _finished_content(folder: Folder, manifest: Manifest) -> Entry:
    if not COMMANDS[manifest.command].gives_verdicts:
        raise PsiError(
            f"{folder} holds densities, not verdicts; draw them with `psi plot --kind space`"
        )
    if not manifest.runs:
        raise PsiError(f"the run in {folder} has not finished; wait for it, or run it again")
    return _content(folder, manifest)


def write_report(location: str) -> str:
    folder = Folder(location)
    content = read_tables(folder, _finished_content)
    assets = files(__package__) / "assets"
    own = "nearest.js" if COMMANDS[content["run"]["command"]].searches else "duplicates.js"
    script = "".join((assets / name).read_text("utf-8") for name in ("draw.js", "page.js", own))
    before, after = (
        (assets / "page.html")
        .read_text("utf-8")
        .replace("SCRIPT_HASH", base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
        .replace("/*SCRIPT*/", script)
        .split("/*DATA*/")
    )
    page = (before + _json(content) + after).encode()
    if folder.is_local:  # not through the work folder, which belongs to a run in progress
        with open(folder.path("report.html"), "wb") as file:
            file.write(page)
    else:
        folder.write("report.html", page)
    return f"{folder}/report.html"
