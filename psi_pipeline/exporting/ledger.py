"""What a run decided, looked up for records that are read again.

A record is known as enrolling knows it: by its source, its id and the digest of its contents, and
among equal ones by their order. Its stored position does not serve, as a record keeps that when
its file is edited round it.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from psi_pipeline.arrays import Column, count_before, hash_pairs, hash_text, numbers, single
from psi_pipeline.errors import PsiError
from psi_pipeline.kernels import Array, Flags, Ints
from psi_pipeline.store.folder import Folder
from psi_pipeline.store.identity import origin_hash, read_records
from psi_pipeline.store.manifest import Manifest, Part
from psi_pipeline.store.schemas import part_name

# A record's fate is the size of its group if it is kept, or else one of these.
DUPLICATE, REJECTED = 0, -1


def changed(source: str, how: str = "") -> PsiError:
    return PsiError(
        f"{source} has changed since the run{how and f' ({how})'}; repeat the run, then export"
    )


def _signatures(records: pa.Table) -> Ints:
    sources = single(records["source"])
    of_sources = hash_text(sources.dictionary)[numbers(sources.indices)]
    return hash_pairs(hash_pairs(hash_text(records["id"]), of_sources), numbers(records["digest"]))


class _Stored(NamedTuple):
    signatures: Ints
    occurrences: Array
    origins: Ints
    is_kept: Flags
    groups: Ints  # a hash of the key of the record that stands for it


def _verdicts(folder: Folder, part: Part, keys: Column) -> pa.Table:
    with folder.open(part_name("records", part.number)) as file:
        public = pq.ParquetFile(file)
        wanted = {"key", "keep", "kept_key", "unique", "unique_key"}
        verdicts = public.read([name for name in public.schema_arrow.names if name in wanted])
    if not single(verdicts["key"]).equals(single(keys)):
        raise PsiError(f"{folder}/records is not as the run wrote it; run again with --rebuild")
    return verdicts


def _stored(folder: Folder, part: Part) -> _Stored:
    records = read_records(folder, part)
    verdicts = _verdicts(folder, part, records["key"])
    is_kept, leaders = verdicts["keep"], verdicts["kept_key"]
    if "unique" in verdicts.column_names:  # a check groups its records among themselves too
        is_kept = pc.and_(is_kept, verdicts["unique"].fill_null(True))
    if "unique_key" in verdicts.column_names:
        leaders = pc.coalesce(verdicts["unique_key"], leaders)
    occurrences, origins = numbers(records["occurrence"]), numbers(records["origin"])
    return _Stored(_signatures(records), occurrences, origins, numbers(is_kept), hash_text(leaders))


class Ledger:
    """It holds about 20 bytes for each record, sorted by signature."""

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        parts = [_stored(folder, part) for part in manifest.parts]
        stored = _Stored(*map(np.concatenate, zip(*parts)))
        del parts
        _, groups, sizes = np.unique(stored.groups, return_inverse=True, return_counts=True)
        fates = np.where(stored.is_kept, sizes[groups], DUPLICATE).astype(np.int32)
        order = np.lexsort((stored.occurrences, stored.signatures))
        self._signatures, self._fates = stored.signatures[order], fates[order]
        self._origins = stored.origins[order]
        self._met = np.zeros(len(order), np.int32)  # at the first of equal signatures: how many
        self._with_records = set(np.unique(self._origins).tolist())
        self._names = {origin_hash(name): name for name in manifest.origins}
        self.kept = int(stored.is_kept.sum())
        self.duplicates = len(order) - self.kept

    def has_records(self, origin: str) -> bool:
        return origin_hash(origin) in self._with_records

    def fates_of(self, records: pa.Table) -> Array:
        """Each record is asked for once, and those of one source and id in their order."""
        signatures, last = _signatures(records), len(self._signatures) - 1
        firsts = np.minimum(np.searchsorted(self._signatures, signatures), last)
        rows = firsts + self._met[firsts] + count_before(signatures, np.arange(len(signatures)))
        is_known = (rows <= last) & (self._signatures[np.minimum(rows, last)] == signatures)
        if not is_known.all():
            source, name = (records[c][int(is_known.argmin())].as_py() for c in ("source", "id"))
            raise changed(source, f"the record {name!r} is new, or reads differently")
        np.add.at(self._met, firsts, 1)
        return self._fates[rows]

    def require_all_met(self) -> None:
        firsts = np.flatnonzero(np.append(True, self._signatures[1:] != self._signatures[:-1]))
        lacking = firsts[self._met[firsts] != np.diff(firsts, append=len(self._met))]
        if len(lacking):
            origin = self._names[int(self._origins[lacking[0]])]
            raise changed(origin, "records that it had are missing")
