"""The screening flow, for work pools: `python flows/screening.py configs/screening.toml`."""

import sys
from typing import Any

from psi_pipeline.scheduling import flow, run_config


@flow(name="psi-screening", persist_result=False)
def screening(config: str, inputs: list[str] | None = None, out: str | None = None) -> Any:
    """Check a submission against the config's database. Prefect stores these parameters."""
    return run_config(config, "check", inputs=inputs, out=out)


if __name__ == "__main__":
    screening(sys.argv[1])
