"""The report in a real browser, with real clicks and keys."""

import contextlib
import csv
import shutil
import warnings

import pytest
from playwright.sync_api import sync_playwright

from dshdb.spectra import Library, Spectrum
from tests.spectra import studies
from tests.spectra.test_identifying import QUERIES, STORED, changed, compounds

HOSTILE = "=1+1</script><img src=x onerror=\"document.title='run'\">@data@ <!--\u2028"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
# The middle peaks are near each other, and too far apart to be scored as a pair.
CROWDED = Spectrum([100.0, 150.0, 200.0], [5, 9, 7], "crowded", 777.0, metadata={"name": "crowded"})
CROWDING = Spectrum([100.0, 150.036, 200.0], [5, 9, 7], "crowding", 777.0)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    fields = {"name": HOSTILE, HOSTILE: 1, "smiles": "Cn1cnc2c1c(=O)n(C)c(=O)n2C"}
    named = [changed(one, metadata=one.metadata | fields) for one in STORED[:3]]
    twin = {"name": "twin", "inchikey": "TWINTWINTWINTW-X", "smiles": "CCO"}
    twins = [changed(one, id=f"twin{at}", metadata=twin) for at, one in enumerate(STORED[9:12])]
    rivals = [changed(one, metadata=one.metadata | {"smiles": "COC"}) for one in STORED[9:12]]
    with Library.create(tmp_path_factory.mktemp("library")) as library, warnings.catch_warnings(action="ignore"):
        library.add([*named, *STORED[3:9], *rivals, *STORED[12:], *twins, CROWDED])
        yield library


@pytest.fixture(scope="module")
def found(library):
    return library.identify([*QUERIES, *compounds(60, seed=1), Spectrum([], [], HOSTILE, 9000), CROWDING])


@pytest.fixture(scope="module")
def study(library, tmp_path_factory):
    return library.annotate(studies.write_runs(tmp_path_factory.mktemp("runs")))


@pytest.fixture(params=[1280, 400])
def page(request, tmp_path):
    """Opens a result's report, which must neither raise an error, nor ask for anything, nor be wider than the
    window."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    report, events = tmp_path / "report.html", set()
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser, args=[*QUIET, "--no-first-run"])
        page = chromium.new_page(viewport={"width": request.param, "height": 800})
        for kind in ("pageerror", "console", "request"):
            page.on(kind, lambda event: events.add(getattr(event, "url", event)))

        def show(result):
            result.report(report)
            page.goto(report.as_uri())
            return page

        with contextlib.closing(chromium):
            yield show
            assert page.evaluate("document.documentElement.scrollWidth") <= request.param
    assert events == {report.as_uri()}


def download(page):
    with page.expect_download() as waiting:
        page.click("#download")
    return list(csv.DictReader(waiting.value.path().read_text("utf-8-sig").split("\n"), delimiter="\t"))


def test_identifications_follow_the_error_rate_the_filter_and_the_order(found, page):
    page = page(found)
    for percent in (5, 1, 20):
        page.fill("#fdr", str(percent))
        accepted = found.accepted(percent / 100)
        assert page.inner_text("#accepted") == str(len(accepted))
        assert page.inner_text("#compounds") == str(len({one.hit.metadata["name"] for one in accepted}))
    page.select_option("#show", "all")
    page.fill("#filter", "9000.00")
    assert page.inner_text("#title") == "No peak left after cleaning"
    page.fill("#filter", QUERIES[7].id)
    assert page.locator("#table tbody tr").count() == 1
    assert page.locator("#plot .peak.query").count() == found[7].hit.matched_peaks
    page.fill("#filter", "")
    for _ in range(2):
        page.click("#table th:has-text('m/z')")
        assert page.inner_text("#title") == found[7].hit.metadata["name"]
        assert page.locator("#table tr.chosen").is_visible()
    page.focus("#candidates")
    page.keyboard.press("ArrowDown")
    assert found[7].alternatives[0].id in page.inner_text("#record")
    page.focus("#scroller")
    page.keyboard.press("End")
    assert page.inner_text("#range") == "201 to 212 of 212"
    assert f"library spectra: {len(STORED) + 4}" in page.inner_text("#method")


def test_the_plot_colours_the_pairs_that_were_scored_and_zooms(found, page):
    page = page(found)
    page.select_option("#show", "all")
    page.fill("#filter", "crowding")
    assert page.locator("#plot .peak.query").count() == found[-1].hit.matched_peaks == 2
    matched = page.locator("#plot .peak.query title").all_text_contents()
    assert sorted(float(text.split("matches ")[1]) for text in matched) == pytest.approx([100, 200], abs=1e-3)
    whole = page.locator("#plot .peak").count()
    page.focus("#plot")
    page.keyboard.press("+")
    assert page.locator("#plot .peak").count() < whole
    page.keyboard.press("0")
    assert page.locator("#plot .peak").count() == whole


def test_a_study_opens_on_compounds_and_draws_open_isomers_side_by_side(study, page):
    page = page(study)
    assert page.locator("#table tbody tr").count() == len(study)
    page.fill("#filter", "twin")
    page.click("#table tbody tr")
    assert "Confidence 3" in page.inner_text("#verdict")
    first, second = (drawing.bounding_box() for drawing in page.locator("#rivals svg").all())
    assert first["y"] == second["y"] and first["x"] + first["width"] <= second["x"]
    assert page.locator("#abundances .number").all_inner_texts() == ["2,000", "4,000", "6,000", "none"]


def test_marks_outlast_a_reload_and_come_with_the_download_in_which_names_stay_text(study, page):
    page = page(study)
    page.fill("#filter", "script")
    page.click("#mark-rejected")
    assert page.text_content("#title") == HOSTILE
    assert (page.locator("img").count(), page.title()) == (0, "Compounds of a study")
    page.fill("#filter", "410.500")
    page.focus("#scroller")
    page.keyboard.press("a")
    page.reload()
    page.select_option("#show", "unmarked")
    page.fill("#filter", "compound 3")
    lines = download(page)
    marked = {line["name"]: line["review"] for line in lines if line["review"]}
    assert marked == {f"'{HOSTILE}": "rejected", "compound 6": "accepted"}
    assert list(lines[0]) == ["review", *study.columns]
    expected = {str(line["feature_id"]): str(line["b.mgf"] or "") for line in study}
    assert {line["feature_id"]: line["b.mgf"] for line in lines} == expected
