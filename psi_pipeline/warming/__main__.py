"""One process of a crew (see compiling/crew.py): `python -m psi_pipeline.warming KIND FOLDER`."""

import gc
import os
import sys
import threading
from pathlib import Path


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the parent's end of the pipe closes
    os._exit(1)


def _main(kind: str, folder: str) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(200_000)  # the compiler makes millions of objects, and frees few
    from psi_pipeline.warming.jobs import jobs_for

    for number, job in enumerate(jobs_for(kind)):
        try:
            (own := Path(folder, str(number))).mkdir()
        except FileExistsError:  # another process has taken this job
            continue
        job(own)
    gc.freeze()


if __name__ == "__main__":
    _main(*sys.argv[1:])
