"""POSCARs as VASP, ASE and pymatgen write them, many at once. See bulk.py."""

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import numbers, offsets_of
from psi_pipeline.crystals.model import Structures
from psi_pipeline.kernels import Flags, Ints
from psi_pipeline.readers.crystals.bulk import Bulk, checked_bulk, transformed
from psi_pipeline.readers.crystals.word_columns import (
    DECIMAL,
    GAP,
    TRIPLE,
    Pieces,
    all_in_each,
    atomic_numbers,
    line_of,
    rows_spelled,
    spans,
)

_SYMBOL, _COUNT = "[A-Z][a-z]?", "[0-9]{1,6}"
_USUAL = "".join(
    (
        r"[^\n]*\n",
        line_of(DECIMAL),
        line_of(TRIPLE) * 3,
        line_of(f"{_SYMBOL}(?:{GAP}{_SYMBOL})*"),
        line_of(f"{_COUNT}(?:{GAP}{_COUNT})*"),
        r"(?:[Ss][A-Za-z ]*\n)?",
        r"[DdCc][A-Za-z0-9= ]*\n",
        f"(?:{line_of(f'{TRIPLE}(?:(?:{GAP}[TF]){{3}})?(?:{GAP}{_SYMBOL})?')})+",
    )
)
_SCALE_LINE, _CELL_LINE, _SPECIES_LINE, _COUNTS_LINE, _MODE_LINE = 1, 2, 5, 6, 7


def _starts_with(lines: pa.Array, letters: str) -> Flags:
    return np.array([line[0] in letters for line in lines.to_pylist()], bool)


def _with_fitting_counts(texts: pa.Array) -> tuple[Ints, Pieces, Ints]:
    """The usual rows that list as many atoms as they state; their lines; and their mode's line."""
    rows = rows_spelled(texts, _USUAL)
    lines = Pieces.lines(texts.take(rows))
    mode = _MODE_LINE + _starts_with(lines.nth(_MODE_LINE), "Ss")
    counts = Pieces.words(lines.nth(_COUNTS_LINE))
    running = offsets_of(numbers(counts.values.cast(pa.int64())))
    fits = running[counts.starts + counts.counts] - running[counts.starts] == (
        lines.counts - mode - 1
    )
    fits &= counts.counts == Pieces.words(lines.nth(_SPECIES_LINE)).counts
    return rows[fits], Pieces(lines.values, lines.starts[fits], lines.counts[fits]), mode[fits]


def parse_poscars(texts: pa.Array) -> Bulk:
    rows, lines, mode = _with_fitting_counts(texts)
    sizes = lines.counts - mode - 1
    scales = Pieces.words(lines.nth(_SCALE_LINE)).floats(0, 1)
    vectors = lines.values.take(spans(lines.starts + _CELL_LINE, np.full(len(rows), 3)))
    atoms = Pieces.words(lines.values.take(spans(lines.starts + mode + 1, sizes)))
    counts = numbers(Pieces.words(lines.nth(_COUNTS_LINE)).values.cast(pa.int64()))
    species = np.repeat(atomic_numbers(Pieces.words(lines.nth(_SPECIES_LINE)).values), counts)
    is_labelled = atoms.counts % 3 == 1
    agrees = ~is_labelled | (atomic_numbers(atoms.nth(atoms.counts - 1)) == species)
    is_usual = all_in_each(agrees & (species > 0), sizes) & (scales[:, 0] > 0)

    is_direct, offsets = _starts_with(lines.nth(mode), "Dd"), offsets_of(sizes)
    with np.errstate(all="ignore"):
        cells = Pieces.words(vectors).floats(0, 3).reshape(-1, 3, 3) * scales[:, None]
        factors = np.repeat(np.where(is_direct[:, None], 1.0, scales), sizes, axis=0)
        positions = transformed(atoms.floats(0, 3) * factors, offsets, cells, is_direct)
    structures = Structures(cells, offsets, positions, species)
    found = Bulk(rows, structures, [None] * len(rows)).where(is_usual)
    return checked_bulk(found, np.ones(len(found.rows), bool))
