"""The report in a real browser, with real clicks and keys."""

import contextlib
import csv
import shutil
import warnings

import pytest
from playwright.sync_api import sync_playwright

from dshdb import op
from dshdb.spectra import Library, Spectrum
from tests.spectra import studies
from tests.spectra.studies import name_of
from tests.spectra.test_identifying import QUERIES, STORED, changed, compounds

HOSTILE = "=1+1</script><img src=x onerror=\"document.title='run'\">@data@ <!--\u2028"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
NO_EMULATION = dict.fromkeys(
    ("color_scheme", "reduced_motion", "forced_colors", "contrast"), "null"
)  # Firefox has none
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


def launch(playwright, name):
    if not (program := shutil.which(name) or shutil.which(f"{name}-browser") or shutil.which(f"{name}-esr")):
        pytest.skip(f"{name} is not on PATH")
    if name == "firefox":
        return playwright.firefox.launch(channel="moz-firefox", executable_path=program)
    return playwright.chromium.launch(executable_path=program, args=[*QUIET, "--no-first-run"])


@pytest.fixture(params=["chromium 1280", "chromium 400", "firefox 1280", "firefox 400"])
def page(request, tmp_path):
    """Opens a result's report, which must neither raise an error, nor ask for anything, nor be wider than the
    window."""
    name, width = request.param.split()
    report, events = tmp_path / "report.html", set()
    with sync_playwright() as playwright:
        browser = launch(playwright, name)
        page = browser.new_context(viewport={"width": int(width), "height": 800}, **NO_EMULATION).new_page()
        page.set_default_timeout(10_000)
        for kind in ("pageerror", "console", "request"):
            page.on(kind, lambda event: events.add(getattr(event, "url", event)))

        def show(result):
            result.report(report)
            page.goto(report.as_uri())
            return page

        with contextlib.closing(browser):
            yield show
            assert page.evaluate("document.documentElement.scrollWidth") <= int(width)
    assert events <= {report.as_uri()}


def save(page):
    """Playwright is not told of Firefox's downloads, so there the file is read on its way out."""
    if page.context.browser.browser_type.name == "firefox":
        page.evaluate("() => { const make = URL.createObjectURL; URL.createObjectURL = (b) => make(window.saved = b) }")
        page.click("#download")
        return page.evaluate("saved.text()")
    with page.expect_download() as waiting:
        page.click("#download")
    return waiting.value.path().read_text("utf-8-sig")


def download(page):
    return list(csv.DictReader(save(page).split("\n"), delimiter="\t"))


def type_in(page, field, text):
    page.focus(field)
    page.keyboard.press("ControlOrMeta+a")
    page.keyboard.press("Backspace")
    page.keyboard.type(text)


def test_identifications_follow_the_error_rate_the_filter_and_the_order(found, page):
    page = page(found)
    for percent in (5, 1, 20):
        type_in(page, "#fdr", str(percent))
        accepted = found.accepted(percent / 100)
        assert page.inner_text("#accepted") == str(len(accepted))
        assert page.inner_text("#compounds") == str(len({one.hit.metadata["name"] for one in accepted}))
    page.select_option("#show", "all")
    type_in(page, "#filter", "9000.00")
    assert page.inner_text("#title") == "No peak left after cleaning"
    type_in(page, "#filter", QUERIES[7].id)
    assert page.locator("#table tbody tr").count() == 1
    assert page.locator("#plot .peak.query").count() == found[7].hit.matched_peaks
    type_in(page, "#filter", "")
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
    type_in(page, "#filter", "crowding")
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
    type_in(page, "#filter", "twin")
    page.click("#table tbody tr")
    assert "Confidence 3" in page.inner_text("#verdict")
    first, second = (drawing.bounding_box() for drawing in page.locator("#rivals svg").all())
    assert first["y"] == second["y"] and first["x"] + first["width"] <= second["x"]
    assert page.locator("#abundances .number").all_inner_texts() == ["2,000", "4,000", "6,000", "none"]


def test_marks_outlast_a_reload_and_come_with_the_download_in_which_names_stay_text(study, page):
    page = page(study)
    type_in(page, "#filter", "script")
    page.click("#mark-rejected")
    assert HOSTILE in page.text_content("#title")
    assert (page.locator("img").count(), page.title()) == (0, "Compounds of a study")
    type_in(page, "#filter", "410.500")
    page.focus("#scroller")
    page.keyboard.press("a")
    page.reload()
    page.select_option("#show", "unmarked")
    type_in(page, "#filter", "compound 3")
    lines = download(page)
    marked = {line["isomers"] or line["name"]: line["review"] for line in lines if line["review"]}
    assert marked == {f"'{HOSTILE}": "rejected", "compound 6": "accepted"}
    assert list(lines[0]) == ["review", *study.columns, "review_key"]
    expected = {str(line["feature_id"]): str(line["b.mgf"] or "") for line in study}
    assert {line["feature_id"]: line["b.mgf"] for line in lines} == expected


def test_every_mark_is_in_every_download_and_the_view_outlasts_a_reload(found, page):
    page = page(found)
    page.select_option("#level", "match")
    type_in(page, "#fdr", "20")
    type_in(page, "#filter", found[0].hit.metadata["inchikey"][:14])
    page.click("#mark-rejected")
    page.select_option("#show", "all")
    assert "The reviewer has rejected its compound. Within the error rate" in page.inner_text("#verdict")
    type_in(page, "#filter", QUERIES[7].id)
    page.click("#mark-accepted")
    type_in(page, "#fdr", "0")
    page.reload()
    assert [page.input_value(id) for id in ("#level", "#show", "#fdr")] == ["match", "all", "0"]
    assert "No scan is within this error rate" in page.inner_text("#reason")
    for view in ("compounds", "all"):
        page.select_option("#show", view)
        marks = {(line["kind"], line["review"]) for line in download(page)}
        assert {("compound", "rejected"), ("scan", "accepted")} <= marks
    type_in(page, "#fdr", "1")
    lines = [line for line in download(page) if line["kind"] == "scan" and line["within_rate"] == "True"]
    assert (len(lines), lines[0]["fdr"], lines[0]["level"]) == (
        len(found.accepted(0.01, level="match")),
        "0.01",
        "match",
    )


def test_keys_act_on_a_row_in_view_and_a_bad_rate_changes_nothing(found, page):
    page = page(found)
    page.select_option("#show", "all")
    page.click("#last")
    page.keyboard.press("r")
    assert page.locator("#table tbody tr:first-child.rejected").count() == 1
    page.select_option("#show", "compounds")
    page.click("#table tbody tr:nth-child(3)")
    title = page.inner_text("#title")
    for rate in ("", "-3", "500"):
        type_in(page, "#fdr", rate)
        assert "Give a rate from 0 to 100" in page.inner_text("#bad-rate")
        assert int(page.inner_text("#accepted")) < len(found) - 2
    type_in(page, "#fdr", "05")
    assert page.inner_text("#title") == title
    assert page.text_content("#plot text.side.library")[:30] == page.text_content("#title")[:30]
    if page.viewport_size["width"] > 900:
        box = page.locator("#candidates").bounding_box()
        assert box["y"] + box["height"] < 800


def test_marks_follow_their_rows_into_other_tabs_reports_and_tables(library, study, page, tmp_path):
    tab = page(study)
    other = tab.context.new_page()
    other.goto(tab.url)
    tab.bring_to_front()
    type_in(tab, "#filter", "410.500")
    tab.click("#mark-rejected")
    other.wait_for_selector("#table tr.rejected", state="attached")
    other.close()
    (table := tmp_path / "reviewed.tsv").write_text(save(tab), "utf-8-sig")
    runs = studies.write_runs(tmp_path / "runs")
    later = library.annotate(runs, where={"name": op.ne("compound 3")})

    def list_rejected():
        return [name_of({"name": name}) for name in tab.locator("#table tr.rejected td.wide").all_inner_texts()]

    page(later)
    assert list_rejected() == ["compound 6"]
    tab.evaluate("localStorage.clear()")
    tab.reload()
    assert list_rejected() == []
    tab.set_input_files("#table-file", table)
    tab.wait_for_selector("#table tr.rejected")
    assert list_rejected() == ["compound 6"]
    tab.evaluate("localStorage.clear()")
    page(reviewed := later.reviewed(table))
    assert list_rejected() == [name_of(line) for line in reviewed if line["review"] == "rejected"] == ["compound 6"]
    without = library.annotate(runs, where={"name": op.ne("compound 6")}).reviewed(table)
    assert [(name_of(line), line["confidence"]) for line in without if line["review"]] == [("compound 6", None)]
