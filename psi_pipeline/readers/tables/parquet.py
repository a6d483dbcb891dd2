"""Parquet files, and Arrow tables in memory."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from psi_pipeline.readers.base import Format
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.tables.columns import find_layout
from psi_pipeline.readers.tables.rows import SAMPLED_ROWS, OwnRows, Table, by_role
from psi_pipeline.settings import Settings


def _table_of(
    schema: pa.Schema,
    read: Callable[[list[str], int], Iterable[pa.RecordBatch]],
    settings: Settings,
) -> Table:
    """`read(names, rows)` gives record batches of those columns."""
    layout = find_layout(schema.names, settings)
    wanted = sorted({i for found in layout.columns.values() for i in found})

    def batches() -> Iterator[pa.Table]:
        row = 1
        names = [schema.names[i] for i in wanted]
        size = 2000 if layout.kind != "events" else 50_000 if table.on_rows else 500_000
        for batch in read(schema.names if table.on_rows else names, size):
            if table.on_rows:
                table.on_rows(OwnRows(np.arange(row, row + len(batch)), pa.table(batch), {}))
            columns = {i: batch.column(name) for i, name in zip(wanted, names)}
            for i, column in columns.items():
                if pa.types.is_dictionary(column.type):
                    columns[i] = column.dictionary_decode()
            yield by_role(layout, columns, pa.array(np.arange(row, row + len(batch))))
            row += len(batch)

    table = Table(layout, batches())
    if table.lacks_sample() and (head := next(iter(read(schema.names, SAMPLED_ROWS)), None)):
        table.take_sample(lambda i: head.column(i).to_pylist())
    return table


def read_arrow(table: pa.Table, settings: Settings) -> Table:
    return _table_of(table.schema, lambda _, rows: table.to_batches(rows), settings)


def _read(source: Source, settings: Settings) -> Iterator[Table]:
    with source.local_path() as path:
        file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        yield _table_of(
            file.schema_arrow,
            lambda names, rows: file.iter_batches(rows, columns=names, use_threads=False),
            settings,
        )


PARQUET = Format(_read, (".parquet", ".pq"), is_packed=True)
