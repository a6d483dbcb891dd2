"""GTFS feeds."""

import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest

import psi_pipeline as psi
from psi_pipeline.config import for_command, read_config, validate
from psi_pipeline.errors import UsageError
from psi_pipeline.pipeline.run import execute
from tests.helpers import LOGS, PUBLIC, ROOT, Output, needs_public_data, run

HEADER = "trip_id,arrival_time,departure_time,stop_id,stop_sequence,shape_dist_traveled\n"
HEADWAYS = "trip_id,start_time,end_time,headway_secs\n"
SAME_TIMES = {"max_shift": 0}


def write_feed(folder, stops, **tables):
    """`stops` gives each trip as in "A@7:00 B C@7:20/5", where 5 is a distance."""
    rows = []
    for trip, text in stops.items():
        for number, stop in enumerate(text.split(), 8):
            stop, _, distance = stop.partition("/")
            name, _, time = stop.partition("@")
            time += ":00" * bool(time)
            rows.append(f"{trip},{time},{time},{name},{number},{distance}\n")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in {"stop_times": HEADER + "".join(rows), **tables}.items():
        (folder / f"{name}.txt").write_text(text)
    return folder


def read(tmp_path, stops, tables=None, **options):
    return run(tmp_path / "out", write_feed(tmp_path / "feed", stops, **tables or {}), **options)


def is_quiet(out):
    return out.rejects.empty and out.passed_over.empty and not any(out.warnings.values())


def reasons(out):
    return dict(zip(out.rejects["id"], out.rejects["reason"]))


def test_a_zip_and_a_bare_file(tmp_path):
    out = run(tmp_path / "a", LOGS / "feed.zip", **SAME_TIMES)
    assert out.pairs == {"morning_copy": "morning"} and is_quiet(out)
    out = run(tmp_path / "b", LOGS / "untimed_stop.txt")
    assert out.pairs == {"t2": "t1"} and is_quiet(out)
    assert list(out.fingerprints["starts"][0]) == [25200, 25950, 26700]


def test_a_data_frame_of_stop_times():
    frame = pd.read_csv(LOGS / "untimed_stop.txt")
    assert list(psi.deduplicate(frame)["keep"]) == [True, False]


@pytest.mark.parametrize("packing", ["folder", "bare", "all named", "zip", "gztar", "store"])
def test_the_other_files_are_found_however_a_feed_is_packed(tmp_path, packing):
    feed = source = write_feed(
        tmp_path / "in/city",
        dict.fromkeys("abcd", "A@7:00 B@7:10"),
        trips="\ufeffservice_id,trip_id\r\nweek,a\r\nweek,b\r\nsun,c\r\nweek,d",
        frequencies=HEADWAYS + "d,7:00:00,8:00:00,600\n",
        calendar="service_id,monday,tuesday\nweek,1,1\n",
    )
    inputs = {"bare": [feed / "stop_times.txt"], "all named": list(feed.iterdir())}.get(packing)
    (feed / "depots.txt").write_text("depot_id,name\n1,North\n")
    if packing in ("zip", "gztar"):
        source = shutil.make_archive(tmp_path / "packed", packing, feed.parent)
    elif packing == "store":
        fsspec.filesystem("memory").put(str(feed), source := f"memory://{tmp_path}", recursive=True)
    out = run(tmp_path / "out", *inputs or [source], within="service_id", **SAME_TIMES)
    assert out.pairs == {"b": "a"} and out.rejects.empty and not any(out.warnings.values())
    assert out.passed_over.empty or packing == "gztar"


def test_each_of_several_feeds_has_its_own_files(tmp_path):
    write_feed(tmp_path / "in/one", {"a": "A@7:00 B@7:10"}, frequencies="")
    headways = HEADWAYS + "a,7:00:00,8:00:00,600\n"
    write_feed(tmp_path / "in/two", {"a": "A@7:00 B@7:10"}, frequencies=headways)
    (tmp_path / "in/two/shifts.csv").write_text("id,start,end\nx,08:00,09:00\n")
    for i, source in enumerate(
        (tmp_path / "in", shutil.make_archive(tmp_path / "all", "zip", tmp_path / "in"))
    ):
        assert sorted(run(tmp_path / str(i), source).records["size"]) == [1, 2, 7]


def test_a_change_to_another_file_alone_is_seen(tmp_path):
    trips = "trip_id,route_id\na,1\nb,{}\n"
    feed = write_feed(
        tmp_path / "feed", dict.fromkeys("ab", "A@7:00 B@7:10"), trips=trips.format(2)
    )

    def again():
        return run(tmp_path / "out", feed, within="route_id")

    assert not again().pairs and again().summary.counts.read == 0
    (feed / "trips.txt").write_text(trips.format(1))
    assert len(again().pairs) == 1
    (feed / "frequencies.txt").write_text(HEADWAYS + "b,7:00:00,8:00:00,600\n")
    assert not again().pairs
    (feed / "frequencies.txt").unlink()
    assert len(again().pairs) == 1
    with pytest.raises(UsageError, match="route_id"):
        run(tmp_path / "other", feed, within="route")


def test_untimed_stops(tmp_path):
    stops = {
        "timed": "A@7:00 B@7:03 C@7:06 D@7:30",
        "by_distance": "A@7:00/0 B/1 C/2 D@7:30/10",
        "even": "A@7:00 B@7:10 C@7:20 D@7:30",
        "lacks_a_distance": "A@7:00/0 B/1 C D@7:30/10",
        "open": "A B@7:10 C@7:20 D",
        "untimed": "A B",
    }
    out = read(tmp_path, stops, **SAME_TIMES)
    assert out.pairs == {"by_distance": "timed", "lacks_a_distance": "even"}
    assert [name for name, said in out.warnings.items() if said] == ["open"]
    assert list(reasons(out)) == ["untimed"]


@pytest.mark.parametrize("options", [{}, SAME_TIMES, {"time_tolerance": "2min"}])
def test_stops_at_one_time_keep_their_order(tmp_path, options):
    stops = {
        "a": "A@7:00 B@7:05 C@7:05 D@7:20",
        "swapped": "A@7:00 C@7:05 B@7:05 D@7:20",
        "back": "D@9:00 C@9:15 B@9:15 A@9:20",
    }
    assert read(tmp_path, stops, **options).pairs == (
        {} if "max_shift" in options else {"back": "a"}
    )


def test_another_label_and_a_plain_table(tmp_path):
    stops = {"a": "A@7:00/0 B@7:10/1", "b": "X@7:00/0 Y@7:10/1"}
    assert not read(tmp_path, stops).pairs
    plain = {"id": "trip_id", "start": "arrival_time", "end": "departure_time"}
    for columns in ({"label": "shape_dist_traveled"}, plain):
        assert read(tmp_path, stops, columns=columns, rebuild=True).pairs == {"b": "a"}


def test_past_midnight_is_another_day_of_the_same_service(tmp_path):
    stops = {"early": "A@0:50 B@1:10", "late": "A@24:50 B@25:10"}
    tables = {"trips": "trip_id,service_id\nearly,sun\nlate,sun\n"}
    assert read(tmp_path, stops, tables, **SAME_TIMES).pairs == {"late": "early"}
    assert not read(tmp_path, stops, tables, within="service_id", rebuild=True, **SAME_TIMES).pairs


def test_headways(tmp_path):
    rows = """ten,7:00:00,8:00:00,600
        in_two,7:30:00,7:59:59,600
        in_two,7:00:00,7:30:00,600
        twenty,7:00:00,8:00:00,1200
        longer,7:00:00,8:00:01,600
        always,0:00:00,24:00:00,600
        always_slower,0:00:00,24:00:00,600
        never,7:00:00,8:00:00,0
        ghost,7:00:00,8:00:00,600"""
    stops = dict.fromkeys(("once", "ten", "twenty", "longer", "always", "never"), "A@7:00 B@7:10")
    stops |= {"in_two": "A@0:00 B@0:10", "always_slower": "A@7:00 B@7:20"}
    out = read(tmp_path, stops, {"frequencies": HEADWAYS + rows}, **SAME_TIMES)
    assert out.pairs == {"in_two": "ten"} and reasons(out).keys() == {"never", "ghost"}
    assert reasons(out)["never"].startswith("frequencies.txt, line 9: headway_secs '0'")


def test_a_bad_row_costs_its_trip(tmp_path):
    bad = {
        "backwards": "0:10:00,0:10:00,B,2,",
        "is not a time": "24:61:00,,B,2,",
        "occurs twice": "23:55:00,,B,1,",
        "not a whole number": "23:55:00,,B,x,",
        "stop_id is empty": "23:55:00,,,2,",
        "GTFS-Flex": ",,,2,zone",
        "trips.txt": "23:55:00,,B,2,",
    }
    rows = {"good": ",24:05:00,B,2,", **bad}
    text = HEADER.replace("shape_dist_traveled", "location_id")
    text += "".join(f"{trip},23:50:00,23:50:00,A,1,\n{trip},{row}\n" for trip, row in rows.items())
    trips = "trip_id,route_id\n" + "".join(f"{trip},1\n" for trip in rows) + "trips.txt,2\n"
    out = read(tmp_path, {}, {"stop_times": text, "trips": trips}, within="route_id")
    assert out.kept == ["good"] and sorted(out.rejects["line"]) == [5, 7, 9, 11, 13, 15, 16]
    assert [words for words in bad if words not in reasons(out)[words]] == []


def test_shuffled_rows_in_many_partitions_against_brute_force(tmp_path):
    rng, stops, headways, classes = np.random.default_rng(0), {}, HEADWAYS, set()
    for trip in range(600):
        names, minutes = rng.choice(["A", "B"], 3), np.sort(rng.integers(10, 13, 3))
        stops[trip] = " ".join(f"{name}@7:{minute}" for name, minute in zip(names, minutes))
        if headway := rng.choice([0, 600, 900]):
            headways += f"{trip},6:00:00,7:00:00,{headway}\n"
        classes.add((*names, *(minutes - minutes[0] * bool(headway)), headway))
    file = write_feed(tmp_path / "feed", stops, frequencies=headways) / "stop_times.txt"
    file.write_text(HEADER + "".join(rng.permutation(file.read_text().splitlines(True)[1:])))
    out = run(tmp_path / "out", file, partition_size=5, **SAME_TIMES)
    assert len(out.kept) == len(classes) and is_quiet(out)


def test_the_shipped_config_finds_the_trip_that_is_entered_twice(tmp_path):
    options = read_config(str(ROOT / "configs/gtfs.toml")) | {"out": str(tmp_path)}
    execute(for_command(validate(options), "run"), allow_cluster=False)
    assert Output(tmp_path).pairs == {"0700_again": "0700"} and is_quiet(Output(tmp_path))


@needs_public_data
@pytest.mark.parametrize(
    ("name", "kept"),
    [("caltrain-2017-07-24", [76, 142, 188]), ("nyc_subway.zip", [439, 1808, 1990])],
)
def test_public_feeds(tmp_path, name, kept):
    ways = ({"keep_mirrors": True}, SAME_TIMES, {"within": "service_id", **SAME_TIMES})
    outs = [run(tmp_path / str(i), PUBLIC / "gtfs" / name, **way) for i, way in enumerate(ways)]
    assert [len(out.kept) for out in outs] == kept and all(map(is_quiet, outs))


@needs_public_data
def test_the_public_feed_with_frequencies(tmp_path):
    out = run(tmp_path, PUBLIC / "gtfs/sample_with_frequencies.zip", **SAME_TIMES)
    assert len(out.kept) == 11 and is_quiet(out)
    assert out.records.set_index("id")["size"]["STBA"] == 2 + 31
