"""--since and --until: the time in which all records were observed."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from psi_pipeline.kernels import Flags, Floats
from psi_pipeline.readers.events.spellings import NUMBER, ZONED, Dialect, parse_time
from psi_pipeline.readers.events.times import NANO, Times, on_wall_clock
from psi_pipeline.settings import Quantity, Settings


def _moment(text: str, settings: Settings) -> Fraction:
    kind, value = parse_time(text, Dialect("point"))
    if kind == ZONED:
        given = Times(np.array([[round(value * NANO), NANO]]), np.array([ZONED]))
        return Fraction(int(on_wall_clock(given, settings.timezone).pairs[0, 0]), NANO)
    return settings.seconds(Quantity(Fraction(value), has_unit=kind != NUMBER))


class Window(NamedTuple):
    """In the unit of the stored events; a side that is not given is infinite."""

    since: Fraction | float
    until: Fraction | float

    @classmethod
    def of(cls, settings: Settings) -> "Window":
        return cls(
            _moment(settings.since, settings) if settings.since else -math.inf,
            _moment(settings.until, settings) if settings.until else math.inf,
        )

    @property
    def is_set(self) -> bool:
        return math.isfinite(self.since) or math.isfinite(self.until)

    @property
    def is_closed(self) -> bool:
        return math.isfinite(self.until - self.since)

    def holds(self, times: Floats) -> Flags:
        return (times >= float(self.since)) & (times < float(self.until))
