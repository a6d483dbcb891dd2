"""Which files belong to a GTFS feed, as far as their names and folders say."""

import posixpath
from collections.abc import Iterable

from psi_pipeline.readers.sources.names import unpacked_name

TRIPS, FREQUENCIES = "trips", "frequencies"
_SUFFIXES = (".txt", ".csv")
_OTHER_TABLES = """
    agency areas attributions booking_rules calendar calendar_dates fare_attributes
    fare_leg_join_rules fare_leg_rules fare_media fare_products fare_rules fare_transfer_rules
    feed_info levels location_group_stops location_groups networks pathways rider_categories
    route_networks routes shapes stop_areas stops timeframes transfers translations trips
"""
_NOT_EVENTS = {
    *(f"{table}.txt" for table in _OTHER_TABLES.split()),
    *(FREQUENCIES + suffix for suffix in _SUFFIXES),
    "locations.geojson",
}


def _plain(path: str) -> str:
    return unpacked_name(path)[0].name.lower()


def table_name(path: str) -> str:
    return posixpath.splitext(_plain(path))[0]


def is_stop_times(path: str) -> bool:
    return "stop_times" in path.lower() and _plain(path) in [f"stop_times{s}" for s in _SUFFIXES]


def is_companion(path: str, stop_times: str) -> bool:
    """Whether a file says more about the trips of that one, and so is read with it."""
    wanted = [_plain(stop_times).replace("stop_times", table) for table in (TRIPS, FREQUENCIES)]
    return posixpath.dirname(path) == posixpath.dirname(stop_times) and _plain(path) in wanted


class Feeds:
    """Those among some files."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._places = {self._place(path) for path in paths if is_stop_times(path)}

    @staticmethod
    def _place(path: str) -> tuple[str, str]:
        suffix = posixpath.splitext(_plain(path))[1]
        return posixpath.dirname(path), ".txt" if suffix == ".geojson" else suffix

    def may_own(self, path: str) -> bool:
        """Publishers add tables of their own to a feed, under any name."""
        return bool(self._places) and self._place(path) in self._places and not is_stop_times(path)

    def own(self, path: str) -> bool:
        """The specification names it, and it holds no records."""
        return self.may_own(path) and _plain(path) in _NOT_EVENTS
