"""A table of corrections gives the value that was typed, nothing for a respelled cell, or an error."""

import csv

import pytest

import dshdb

SAME = object()


@pytest.fixture
def edit(folder, tmp_path):
    def edit(old, typed, *, other=None, saved_as="utf-8", **options):
        db.upsert([1, 2], [[1, 0], [0, 1]], [{} if old is None else {"v": old}, {} if other is None else {"v": other}])
        with (tmp_path / "t.csv").open("w", encoding=saved_as, newline="") as file:
            csv.writer(file, delimiter=";").writerows([["id", "v"], [1, typed]])
        changes = db.update_from(tmp_path / "t.csv", **options)
        return db.get(1).metadata["v"] if changes else SAME

    with dshdb.create(folder, length=2, metric="dot") as db:
        yield edit


@pytest.mark.parametrize(
    ("old", "typed", "new"),
    [
        (5, "1234567890123456789", 1234567890123456789),
        (1700000000, "1700000001", 1700000001),
        (1700000000.0, "1700000001", 1700000001.0),
        ("4006381333931", "4006381333932", "4006381333932"),
        ("1234", "01234", "01234"),
        ("1.1", "1.10", "1.10"),
        (5, "1,000.5", 1000.5),
        (5, "2,5", 2.5),
        (2.5, "3", 3.0),
        (None, "13.5", 13.5),
        (None, "007", "007"),
        ("2026-03-01", "2026-04-01", "2026-04-01"),
        (1 / 3, "0,333333333", SAME),
        ("30.0", "30", SAME),
        ("007", "7", SAME),
        (1234567890123456789, "1.23457E+18", SAME),
        ("4006381333931", "4,00638E+12", SAME),
        ("true", "TRUE", SAME),
        ("2026-03-01", "01.03.2026", SAME),
        ("β-alanine", "?-alanine", SAME),
    ],
)
def test_a_cell_gives_the_value_that_was_typed(edit, old, typed, new):
    found = edit(old, typed)
    assert (found, type(found)) == (new, type(new))


@pytest.mark.parametrize(
    ("other", "typed", "new"), [(2.5, "13.5", 13.5), ("a", "13.5", "13.5"), (True, "FALSE", False)]
)
def test_a_row_without_the_field_gets_the_type_of_the_others(edit, other, typed, new):
    assert repr(edit(None, typed, other=other)) == repr(new)


@pytest.mark.parametrize(
    ("old", "typed", "cause"),
    [
        (5, "1,000", "thousands"),
        (5, "1.000", "thousands"),
        (5.5, "1,000", "thousands"),
        (1234, "01234", "leading zeros"),
        (1234567890123456789, "1234567890123450000", "rounds"),
        (5, "1" * 30, "more digits"),
        ("2026-03-01", "02/04/2026", "which part is the day"),
    ],
)
def test_an_ambiguous_cell_is_refused(edit, old, typed, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        edit(old, typed)


def test_a_guessed_letter_overwrites_nothing(edit):
    assert edit("café", "café", saved_as="cp1252") is SAME
    with pytest.raises(dshdb.InputError, match="encoding"):
        edit("čistý", "čistý", saved_as="cp1250")
    assert edit("čistý", "čistý", saved_as="cp1250", encoding="cp1250") is SAME
    assert edit("čistý", "černý", saved_as="cp1250", encoding="cp1250") == "černý"
