"""A source that is cut, empty or an error page costs a library nothing."""

import json

import pytest

import dshdb
from dshdb.spectra import Library, TooManyRemovals, read
from tests.spectra.test_curating import SPECTRA, changed, held, library  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:.*cut off")
MSP = "Name: {0}\nPrecursorMZ: 200\nNum Peaks: 2\n50 1\n60 2\n"
MS = ">compound {0}\n>parentmass 200\n>ms2\n50 1\n60 2\n"
JCAMP = "##TITLE={0}\n##DATA TYPE=MASS SPECTRUM\n##PEAK TABLE=(XY..XY)\n50,1\n60,2\n##END=\n"


def test_a_source_cut_between_records_is_refused_and_corrections_return_with_their_rows(library):
    library.sync(SPECTRA, "public")
    library.update([SPECTRA[30].id, SPECTRA[31].id], set={"name": "right"}, unset=["batch"])
    before = held(library)
    with pytest.raises(TooManyRemovals):
        library.sync(SPECTRA[:2], "public")
    assert library.sync(SPECTRA[:2], "public", max_removed=1).removed == 38
    library.compact()
    library.delete(SPECTRA[31].id)
    library.sync(SPECTRA, "public")
    assert library.get(SPECTRA[31].id).metadata["name"] == SPECTRA[31].metadata["name"]
    library.update(SPECTRA[31].id, set={"name": "right"}, unset=["batch"])
    assert held(library) == before
    assert library.sync([*SPECTRA[:30], changed(SPECTRA[30], name="new"), *SPECTRA[31:]], "public").conflicts


@pytest.mark.parametrize("content", ["", "<!DOCTYPE html><title>502</title>", "Rate limit reached"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("x.ms", MS),
        ("x.jdx", JCAMP),
        ("x.json", json.dumps([{"name": "x", "peaks": [[50, 1]]}]).replace("{", "{{").replace("}", "}}")),
    ],
)
def test_a_file_that_gave_rows_and_gives_none_removes_nothing(library, tmp_path, name, text, content):
    (source := tmp_path / "source").mkdir()
    (source / "many.msp").write_text("\n".join(MSP.format(number) for number in range(10)))
    (source / "notes.txt").write_text("")
    (source / name).write_text(text.format("x"))
    assert library.sync(read(source), "public").added == 11
    (source := source.rename(tmp_path / "next release")).joinpath(name).write_text(content)
    with pytest.raises(dshdb.InputError, match=name):
        library.sync(read(source), "public")
    (source / name).unlink()
    assert library.sync(read(source), "public").removed == 1


@pytest.mark.parametrize(
    ("text", "last_peak"), [(MSP, "60 2"), (MS, "50 1"), (JCAMP, "##END")], ids=["msp", "ms", "jdx"]
)
def test_a_record_that_is_cut_is_never_stored(folder, tmp_path, text, last_peak):
    first, second = text.format("a") + "\n", text.format("b")
    path = tmp_path / "source"
    with Library.create(folder) as library:
        for end in range(3, second.index(last_peak) + len(last_peak) - 1):
            path.write_text(first + second[:end])
            for change in (
                library.add,
                lambda spectra: library.add(list(spectra)),
                lambda spectra: library.sync(spectra, "x"),
            ):
                with pytest.raises(dshdb.InputError):
                    change(read(path))
        assert len(library) == 0
        path.write_text(first + second.rstrip())
        assert library.add(read(path)).added == 2
