"""Find and confirm duplicate crystals and timetables by their density fingerprints.

The names in `__all__` are the whole public API; every module below is internal. They load on
first use, which keeps the `psi` command quick to start.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from psi_pipeline.api import (
        Results,
        compare,
        deduplicate,
        export,
        features,
        nearest,
        space_densities,
    )
    from psi_pipeline.density.sequence import PeriodicSequence
    from psi_pipeline.errors import PsiError

__version__ = "0.2.0"
__all__ = [
    "PeriodicSequence",
    "PsiError",
    "Results",
    "compare",
    "deduplicate",
    "export",
    "features",
    "nearest",
    "space_densities",
]
_HOMES = {"PeriodicSequence": "density.sequence", "PsiError": "errors"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
