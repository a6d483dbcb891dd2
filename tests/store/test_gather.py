"""Moving and ordering rows, against Arrow's `take` and numpy's sorts."""

import numpy as np
import pyarrow as pa
import pytest

from psi_pipeline.matching.gather import gather, lexical_order, stable_order


@pytest.mark.parametrize("count", [0, 1, 150, 700])
def test_gather_is_take(count):
    rng = np.random.default_rng(count)
    texts = ["é" * size for size in rng.integers(0, 40, 200)]
    kinds = pa.string(), pa.binary(), pa.large_string(), pa.large_binary()
    columns = {str(kind): pa.array(texts).cast(kind) for kind in kinds}
    columns |= {"empty": [""] * 200, "holes": [None, *texts[:-2], None], "number": range(200)}
    whole = pa.table(columns)
    for table in (whole[7:], pa.concat_tables([whole[50:], whole[:9]])):
        rows = rng.integers(0, len(table), count)
        gathered = gather(table, rows)
        gathered.validate(full=True)
        assert gathered.equals(table.take(rows))


@pytest.mark.parametrize("count", [0, 1, 5000])
def test_orders_are_those_of_numpy(count):
    rng = np.random.default_rng(count)
    keys = [rng.integers(0, 2**63, count), *(rng.integers(0, 4, count) << s for s in (0, 35, 61))]
    assert np.array_equal(lexical_order(keys), np.lexsort(keys))
    for key in (*keys, np.sort(keys[1])):
        assert np.array_equal(stable_order(key), np.argsort(key, kind="stable"))
