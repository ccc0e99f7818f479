"""The report in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from dshdb.spectra import Library, Spectrum
from tests.spectra.test_identifying import QUERIES, STORED, changed, compounds

HOSTILE = "</script><img src=x onerror=\"document.title='run'\">@data@ <!--\u2028"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    named = [changed(one, metadata=one.metadata | {"name": HOSTILE, HOSTILE: 1}) for one in STORED[:3]]
    with Library.create(tmp_path_factory.mktemp("library")) as library:
        library.add([*named, *STORED[3:]])
        return library.identify([*QUERIES, *compounds(60, seed=1), Spectrum([], [], HOSTILE, 9000)])


@pytest.fixture
def page(found, tmp_path):
    """The report, which must neither raise an error nor ask for anything."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    found.report(report := tmp_path / "report.html")
    events = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=[*QUIET, "--no-first-run"]).new_page()
        for kind in ("pageerror", "console", "request"):
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        page.goto(report.as_uri())
        yield page
    assert events == [report.as_uri()]


def test_the_table_follows_the_error_rate_the_filter_and_the_order(found, page):
    for percent in (5, 1, 20):
        page.fill("#fdr", str(percent))
        assert page.inner_text("#accepted") == str(len(found.accepted(percent / 100)))
    page.select_option("#show", "all")
    assert page.inner_text("#range") == "1 to 100 of 211"
    page.click("#table th:text('m/z')")
    page.click("#table th:text('m/z')")
    assert page.inner_text("#table tbody tr td.number") == "9000.0000"
    assert page.inner_text("#title") == "No candidate"
    page.fill("#filter", QUERIES[7].id)
    assert page.locator("#table tbody tr").count() == 1
    assert page.inner_text("#title") == found[7].hit.metadata["name"]
    assert page.locator("#plot .peak.query").count() == found[7].hit.matched_peaks
    page.click("#candidates tbody tr:nth-child(2)")
    assert found[7].alternatives[0].id in page.inner_text("#record")


def test_names_stay_text(page):
    page.fill("#filter", QUERIES[0].id)
    assert page.text_content("#title") == HOSTILE
    assert (page.locator("img").count(), page.title()) == (0, "Identifications")
