"""The nightly flow, for work pools: `python flows/nightly.py configs/nightly.toml` runs it once."""

import sys
from typing import Any

from psi_pipeline.scheduling import flow, run_config


@flow(name="psi-nightly", persist_result=False)
def nightly(config: str, prune: bool | None = None) -> Any:
    """Add what is new in the config's inputs to its output folder."""
    return run_config(config, "run", prune=prune)


if __name__ == "__main__":
    nightly(sys.argv[1])
