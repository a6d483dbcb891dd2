"""Make one function of the product fail, as PSI_FAULT says.

As a script it then runs `psi`; as a Dask preload it acts within a worker. The fault is JSON:
[module, attribute, action, the call on which to act, a file that makes it happen only once].
"""

import errno
import functools
import importlib
import json
import os
import signal
import time


def install():
    module, path, action, nth, once = json.loads(os.environ["PSI_FAULT"])
    *parents, name = path.split(".")
    owner = functools.reduce(getattr, parents, importlib.import_module(f"psi_pipeline.{module}"))
    original, calls = getattr(owner, name), []

    @functools.wraps(original)
    def faulty(*arguments):
        calls.append(1)
        if action == "poison":
            due = "poison" in arguments[0]["id"].to_pylist()
        else:
            due = len(calls) == nth and not (once and os.path.exists(once))
        if due:
            if once:
                open(once, "w").close()
            if action == "wait":
                time.sleep(120)
            elif action == "full":
                raise OSError(errno.ENOSPC, "No space left on device")
            elif action == "blip":
                raise OSError(errno.EIO, "Input/output error")
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, faulty)


def dask_setup(_worker):
    install()


if __name__ == "__main__":
    from psi_pipeline.cli import main

    install()
    main()
