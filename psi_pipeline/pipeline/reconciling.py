"""Match all the shares of one kind, in rounds, until blocks that share records agree."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import numbers
from psi_pipeline.kernels import Array
from psi_pipeline.pipeline.matching import ELSEWHERE, MatchTask, final_verdicts
from psi_pipeline.pipeline.tasks import Job, Result
from psi_pipeline.store.spread import read_table


def _unsettled_blocks(claims: pa.Table) -> tuple[Array, Array]:
    """The blocks that must be grouped again, and the refs that are duplicates so far.

    A block guesses that a record which is also in other blocks is kept, unless told otherwise.
    It is done again if it was wrong in a way that mattered. Each round settles at least the
    earliest record still in doubt, so the rounds end, at the groups of one pass in order.
    """
    final = final_verdicts(claims)
    duplicates = numbers(final["ref"])
    misled = numbers(final["block"])[np.isin(numbers(final["kept_ref"]), duplicates)]
    wronged = (numbers(claims["kept_ref"]) == ELSEWHERE) & ~np.isin(
        numbers(claims["ref"]), duplicates
    )
    return np.union1d(misled, numbers(claims["block"])[wronged]), duplicates


def reconciled(
    job: Job,
    tasks: Sequence[MatchTask],
    results: list[Result],
    match_again: Callable[[list[MatchTask]], list[Result]],
) -> list[Result]:
    """The tasks' results after the last round. Only numbers about shared records come here."""
    while files := [result["claims"] for result in results if result["claims"]]:
        claims = pa.concat_tables(read_table(job.folder, file) for file in files)
        blocks, duplicates = _unsettled_blocks(claims)
        if not len(blocks):
            break
        known, again = job.write_note(pa.table({"ref": duplicates})), {}
        for i, task in enumerate(tasks):
            if mine := tuple(blocks[task.share.holds(blocks)].tolist()):
                verdicts = results[i]["verdicts"]
                again[i] = replace(task, verdicts=verdicts, blocks=mine, duplicates=known)
        redone = dict(zip(again, match_again(list(again.values()))))
        results = [redone.get(i, result) for i, result in enumerate(results)]
    return results
