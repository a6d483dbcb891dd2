import shutil

import pytest
from ase.build import bulk

from psi_pipeline.explain.loading import load_records
from psi_pipeline.explain.plots import KINDS, plot_record
from psi_pipeline.pipeline.request import Request
from psi_pipeline.report import page as report_page
from psi_pipeline.report.page import write_report
from psi_pipeline.settings import Settings
from tests.helpers import LOGS, SAMPLES, run, write_structures

HTML_ID = "</script><img src=x onerror=alert(1)><b>/*DATA*/"


@pytest.fixture
def browser_page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page, problems = browser.new_page(), []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.on(
            "request",
            lambda request: request.url.endswith("report.html") or problems.append(request.url),
        )
        yield page
        browser.close()
    assert problems == []


@pytest.mark.slow
def test_searching_and_opening_groups(tmp_path, browser_page):
    (odd := tmp_path / "odd.csv").write_text(
        f"id,start\n{HTML_ID},1:00\nplain,2:00\nbad,<i>now</i>\n"
    )
    run(tmp_path / "out", SAMPLES / "crystals", SAMPLES / "events", odd)
    page = browser_page
    page.goto(f"file://{write_report(str(tmp_path / 'out'))}")
    assert page.locator(".totals b").all_inner_texts() == ["25", "16", "9", "6", "1", "0"]
    for query, title in (("NaCl", "salt"), ("tripled", "diamond"), ("onerror", HTML_ID)):
        page.fill("#search", query)
        assert page.locator("#groups summary b").all_inner_texts() == [title]
        page.click("#groups summary")
        page.wait_for_selector("#groups details[open] polyline", state="attached")
    page.fill("#search", "")
    assert page.locator("#lookalikes summary b").all_inner_texts() == ["rounds", "S15"]
    for summary in page.locator("summary").all():
        summary.click()
    page.wait_for_selector("#lookalikes >> text=no shift or reversal")
    assert "<i>now</i>" in page.inner_text("#rejects") and page.locator("img, i").count() == 0
    assert (
        page.locator("#sources tr.across").count() == 5
        and page.locator("svg.cell circle").count() > 20
    )


def test_what_is_left_out_is_said(tmp_path, browser_page, monkeypatch):
    monkeypatch.setattr(report_page, "_GROUPS", (2, 10**6))
    run(tmp_path, SAMPLES)
    browser_page.goto(f"file://{write_report(str(tmp_path))}")
    assert "the first 2 of 9 groups" in browser_page.inner_text("#groups")


def test_reports_of_a_check_and_of_no_duplicates(tmp_path, browser_page):
    run(tmp_path / "db", SAMPLES / "crystals/salt.cif")
    run(tmp_path / "new", SAMPLES / "crystals", command="check", against=str(tmp_path / "db"))
    for name, words in (("db", "no duplicates"), ("new", "has 3 duplicates")):
        browser_page.goto(f"file://{write_report(str(tmp_path / name))}")
        assert words in browser_page.inner_text("#groups")


@pytest.mark.parametrize(
    ("spec", "unit"), [("events/rosters.csv#night", "(h)"), ("crystals/salt.cif", "(Å)")]
)
@pytest.mark.slow
def test_plots_carry_units(tmp_path, spec, unit):
    [record] = load_records([f"{SAMPLES}/{spec}"], Request((), ""))
    for kind in (*KINDS, *(["space"] if unit == "(Å)" else [])):
        plot_record(record, str(tmp_path / "a.svg"), kind, None, 0, Settings())
        assert f"growth t {unit}" in (tmp_path / "a.svg").read_text()
    for name, start in (("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")):
        plot_record(record, str(tmp_path / name), "all", 2, 0, Settings())
        assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.slow
def test_nearest_neighbours(tmp_path, browser_page):
    salt = bulk("NaCl", "rocksalt", 5.64, cubic=True)
    moved = salt.copy()
    moved.positions[1] += [0, 0.3, 0]
    crystals = {"salt": salt, HTML_ID: moved, "alone": bulk("Cu")}
    inputs = write_structures(tmp_path / "in.jsonl", crystals), LOGS / "near_days.csv"
    run(tmp_path / "out", *inputs, command="nearest", period="1d", split=True)
    page = browser_page
    page.goto(f"file://{write_report(str(tmp_path / 'out'))}")
    assert page.locator("#scores svg").count() == 3 and "alone" in page.inner_text("#alone")
    assert "3 × the limits" in page.inner_text("#nearest") and "1 moved" in page.inner_text(
        "#nearest"
    )
    days = [text for text in page.locator("#isolated summary b").all_inner_texts() if "05-" in text]
    assert days[0].endswith("05-09")
    for summary in page.locator("#nearest summary").all():
        summary.click()
    for marked in ("circle[stroke='#b3261e']", "rect[fill='#b3261e']", "rect[fill='#7b3fb3']"):
        page.wait_for_selector(f"#nearest {marked}", state="attached")
    assert page.locator("img").count() == 0
