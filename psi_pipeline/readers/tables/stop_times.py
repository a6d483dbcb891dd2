"""The columns of a GTFS feed's stop_times.txt."""

from collections.abc import Collection

# A value in one of these marks a row as service on demand.
FLEX_COLUMNS = (
    "start_pickup_drop_off_window",
    "end_pickup_drop_off_window",
    "location_id",
    "location_group_id",
)
STOP_TIME_COLUMNS = {  # role -> heading
    "id": "trip_id",
    "label": "stop_id",
    **{
        name: name
        for name in ("stop_sequence", "arrival_time", "departure_time", "shape_dist_traveled")
    },
    **{name: name for name in FLEX_COLUMNS},
}


def are_stop_times(headings: Collection[str]) -> bool:
    has_times = any(name in headings for name in ("arrival_time", "departure_time", *FLEX_COLUMNS))
    return has_times and "trip_id" in headings and "stop_sequence" in headings
