"""Records from Python objects, in memory, through the checks and kernels that files meet."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from psi_pipeline.crystals import sheets
from psi_pipeline.crystals.model import Structures
from psi_pipeline.crystals.prepare import prepare
from psi_pipeline.density.sequence import PeriodicSequence
from psi_pipeline.errors import BadInput, PsiError
from psi_pipeline.explain.loading import Contents, pick
from psi_pipeline.explain.records import CrystalRecord, Record
from psi_pipeline.pipeline.in_memory import Loaded, load_entries, load_table
from psi_pipeline.readers.crystals.entry import Entry, attempt
from psi_pipeline.readers.crystals.objects import from_object, is_crystal_object
from psi_pipeline.readers.tables.rows import cell_text
from psi_pipeline.settings import Settings


def _column(values: pd.Series) -> pa.Array:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types, or Fractions
        texts = [cell_text(value) for value in values.where(values.notna(), None)]
        return pa.array(texts, pa.string())


def _table(frame: pd.DataFrame) -> pa.Table:
    if set(frame.index.names) - {None, *frame}:
        frame = frame.reset_index()
    return pa.table([_column(values) for _, values in frame.items()], list(map(str, frame)))


def _entry(name: Any, thing: Any) -> Entry:
    if not is_crystal_object(thing):
        raise TypeError(
            f"item {name} is a {type(thing).__name__}, not ase.Atoms or a pymatgen structure"
        )
    return Entry(attempt(partial(from_object, thing)), str(name))


def load_objects(things: Any, name: str, settings: Settings) -> Loaded:
    """A crystal, a list or dict of them, a DataFrame or a PeriodicSequence."""
    if isinstance(things, PeriodicSequence):
        rows = [(str(a), str(b), str(things.period)) for a, b in things.intervals]
        things = pd.DataFrame(rows, columns=["start", "end", "period"])
    if isinstance(things, pd.DataFrame):
        return load_table(_table(things), name, settings)
    things = {name: things} if is_crystal_object(things) else things
    named = things.items() if isinstance(things, Mapping) else enumerate(things)
    return load_entries([_entry(*pair) for pair in named], name, settings)


def object_contents(things: Any, name: str, settings: Settings) -> Contents:
    kind, records, rejects = load_objects(things, name, settings)
    return Contents(name, [] if records is None else [(kind.name, records)], rejects)


def load_object(thing: Any, name: str, settings: Settings) -> Record:
    """One record. A crystal goes through no table, which would cost more than comparing it."""
    if not is_crystal_object(thing) or settings.within:
        return pick(object_contents(thing, name, settings), None)
    try:
        parsed = from_object(thing)
    except BadInput as error:
        raise PsiError(f"{name}: {error}") from None
    [subset], doubts = sheets.sheets_and_bulk(
        Structures.of([parsed.structure]), np.array([parsed.is_sheet]), parsed.book, settings
    )
    prepared = prepare(subset.structures, parsed.book, subset.settings)
    if prepared.problems:
        raise PsiError(f"{name}: {prepared.problems[0]}")
    return CrystalRecord(
        key=name,
        id=name,
        source=name,
        size=int(prepared.sizes[0]),
        formula=prepared.formulas[0],
        warnings="; ".join([*parsed.warnings, *doubts.values()]),
        within=sheets.MARK if subset.is_sheets else "",
        unit="Å",
        crystals=prepared.crystals,
    )
