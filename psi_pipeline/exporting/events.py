"""The fate of each row of an event table."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psi_pipeline.arrays import hash_text, numbers, single
from psi_pipeline.errors import PsiError
from psi_pipeline.exporting.ledger import DUPLICATE, REJECTED, Ledger
from psi_pipeline.exporting.reading import EventRows
from psi_pipeline.kernels import Ints
from psi_pipeline.pipeline.records import Place, event_records
from psi_pipeline.readers.events.gathering import Gatherer
from psi_pipeline.settings import Settings
from psi_pipeline.store.spread import read_share, shares_for

_ROWS_AT_ONCE = 500_000


class Misfits(NamedTuple):
    """Where rows and records do not go together."""

    mixed_rows: int = 0  # that stay, and hold a duplicate too
    rowless: int = 0  # kept records


def _periods_of(rows: pa.Table, found: EventRows, settings: Settings) -> pa.Array:
    """The id that --split gives to each row's record; null if that was rejected or not seen."""
    steps = Gatherer(rows, found.survey, settings)
    steps.check_rows()
    steps.place_lost_rows()
    if steps.window.is_set:
        steps.apply_window()
    logs = steps.split(steps.logs())[0]
    owners = np.full(len(rows), -1)
    owners[logs.rows[logs.rows >= 0]] = logs.owners[logs.rows >= 0]
    return logs.ids.take(pa.array(owners, mask=owners < 0))


def _require_own_rows(found: EventRows, settings: Settings) -> None:
    roles = found.survey.layout.columns.keys()
    if settings.split and "value" in roles and not roles & {"end", "duration"}:
        raise PsiError(
            f"{found.table.source} holds states or samples, cut by --split. A state lasts into "
            "the next period, so leaving out a period's rows would change its neighbours; "
            "the table `records` says which periods are kept"
        )


def _share_fates(
    rows: pa.Table, found: EventRows, ledger: Ledger, settings: Settings
) -> tuple[Ints, int]:
    """Each row's fate, and the number of kept records that have no row."""
    table, fates = found.table, np.full(len(rows), REJECTED)
    records, rejects, *_ = event_records(rows, found.survey, Place(table.source), settings)
    table.rejects += len(rejects)
    table.staying_ids.append(hash_text(pa.array([each.id for each in rejects], pa.string())))
    if records is None:
        return fates, 0
    of_records = ledger.fates_of(records)
    table.staying_ids.append(hash_text(records["id"])[of_records != DUPLICATE])
    ids = _periods_of(rows, found, settings) if settings.split else single(rows["id"])
    owners = numbers(pc.index_in(ids, single(records["id"])).fill_null(-1))
    fates[owners >= 0] = of_records[owners[owners >= 0]]
    has_rows = np.bincount(owners[owners >= 0], minlength=len(records)) > 0
    return fates, int((~has_rows & (of_records != DUPLICATE)).sum())


def judge_events(found: EventRows, ledger: Ledger, settings: Settings) -> Misfits:
    _require_own_rows(found, settings)
    table, unnamed = found.table, np.array(found.unnamed_lines, np.int64)
    table.decide(unnamed, np.full(len(unnamed), REJECTED))
    table.rejects += len(unnamed)
    mixed = rowless = 0
    for share in shares_for(found.survey.rows, _ROWS_AT_ONCE) if found.files else ():
        if len(rows := read_share(found.folder, found.files, share)):
            fates, without_rows = _share_fates(rows, found, ledger, settings)
            mixed += table.decide(numbers(rows["line"]), fates)
            rowless += without_rows
    found.folder.remove(found.files)
    return Misfits(mixed, rowless)
