"""The kinds of record. All that differs between them in a run is behind `Kind`."""

from psi_pipeline.store.kinds.base import Kind
from psi_pipeline.store.kinds.crystals import CRYSTALS
from psi_pipeline.store.kinds.events import EVENTS

KINDS: dict[str, Kind] = {kind.name: kind for kind in (CRYSTALS, EVENTS)}
