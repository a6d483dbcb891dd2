"""Prepared crystals as Arrow columns, and back."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import fixed, packed, unfixed, unpacked
from psi_pipeline.crystals.model import Crystals
from psi_pipeline.crystals.occupancy import SHARE_COLUMNS
from psi_pipeline.crystals.projection import DIRECTIONS, fingerprints
from psi_pipeline.crystals.sketch import FEATURES, SKETCH, Cells
from psi_pipeline.kernels import Ints
from psi_pipeline.matching.crowds import CrowdGrouper
from psi_pipeline.matching.crystals import group_crystals
from psi_pipeline.matching.nearest_crystals import compositions, nearest_crystals
from psi_pipeline.matching.neighbors import Candidates, Neighbors, Wanted
from psi_pipeline.matching.verdicts import PairCounts, Rows, Verdicts
from psi_pipeline.settings import Settings
from psi_pipeline.store.kinds.base import Intervals, Kind


def crystal_columns(crystals: Crystals, cells: Cells) -> dict[str, pa.Array]:
    return {
        "lattices": fixed(crystals.lattices),
        "sites": packed(crystals.offsets, crystals.fractional),
        "species": packed(crystals.offsets, crystals.species),
        "radii": packed(crystals.offsets, crystals.radii),
        "duals": packed(cells.offsets, cells.duals.astype(np.int32)),
        "features": packed(cells.offsets, cells.features),
        "sketches": packed(cells.sketch_offsets, cells.sketches),
        "shares": packed(crystals.share_offsets, crystals.shares),
    }


def crystals_of(table: pa.Table) -> Crystals:
    return Crystals(
        unfixed(table["lattices"], np.float64, 3, 3, 3),
        *unpacked(table["sites"], np.float64, 3),
        unpacked(table["species"], np.int64)[1],
        unpacked(table["radii"], np.float64)[1],
        *unpacked(table["shares"], np.float64, SHARE_COLUMNS),
    )


def cells_of(table: pa.Table) -> Cells:
    offsets, duals = unpacked(table["duals"], np.int32, 3, 3)
    return Cells(
        offsets,
        duals.astype(np.float64),
        unpacked(table["features"], np.float64, FEATURES)[1],
        *unpacked(table["sketches"], np.uint8, *SKETCH),
    )


class _Crystals(Kind):
    name = "crystal"
    payload = ("lattices", "sites", "species", "radii", "duals", "features", "sketches", "shares")
    share_partitions = 3

    def intervals(self, records: pa.Table) -> Intervals:
        offsets, starts, lengths, periods = fingerprints(crystals_of(records))
        return Intervals(DIRECTIONS, offsets, starts, starts + lengths, periods)

    def psi_hashes(self, records: pa.Table) -> pa.Array:
        return pa.nulls(len(records), pa.string())  # no hash can match measured coordinates

    def search_classes(self, records: pa.Table, settings: Settings) -> Ints:
        return compositions(crystals_of(records))

    def nearest(
        self, records: pa.Table, candidates: Candidates, wanted: Wanted, settings: Settings
    ) -> Neighbors:
        return nearest_crystals(crystals_of(records), candidates, wanted, settings)

    def group(
        self, records: pa.Table, rows: Rows, settings: Settings
    ) -> tuple[Verdicts, PairCounts]:
        def plainly(records: pa.Table, rows: Rows) -> tuple[Verdicts, PairCounts]:
            return group_crystals(crystals_of(records), cells_of(records), rows, settings)

        if settings.match == "psi":  # which merges crystals that differ in their geometry
            return plainly(records, rows)
        return CrowdGrouper(records, rows, plainly, crystals_of, settings).verdicts()


CRYSTALS = _Crystals()
