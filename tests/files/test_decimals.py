"""The compiled reader of numbers against Python's own `float`, and against its stand-in."""

from decimal import Decimal
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastsky import InputError
from fastsky.files.columns import parse_columns


def compiled(cells):
    with patch("numpy.loadtxt", side_effect=AssertionError("the compiled reader gave up")):
        return parse_columns("\n".join(cells), "numbers").values.ravel()


def bits(values):
    return np.asarray(values, float).view(np.int64).tolist()


@pytest.mark.parametrize("form", ["{:.6e}", "{:.18e}", "{!r}", "{:+.25E}", "{:.4f}"])
def test_every_number_has_pythons_own_bits(form):
    rng = np.random.default_rng(0)
    cells = [form.format(x) for x in (rng.normal(size=30_000) * 10 ** rng.uniform(-120, 30, 30_000)).tolist()]
    assert bits(compiled(cells)) == bits([float(cell) for cell in cells])


def test_so_has_one_halfway_between_two_doubles():
    lower = 10 ** np.random.default_rng(1).uniform(-60, 20, 30_000)
    pairs = zip(lower.tolist(), np.nextafter(lower, np.inf).tolist(), strict=True)
    cells = [f"{(Decimal(low) + Decimal(high)) / 2:.18e}" for low, high in pairs]
    cells += ["9007199254740993", "-0", ".5", "5.", "1e999", "4e-324", "1e0000000000000000000002"]
    assert bits(compiled(cells)) == bits([float(cell) for cell in cells])


def outcome(text):
    try:
        return bits(parse_columns(text, "fuzz").values)
    except InputError as error:
        return str(error)


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from([*"0179.e+- \t\n\n\0#,xD\u00e9", "1 2\n", "3.5e-46", "nan", "9" * 20]), max_size=12
    )
)
def test_any_text_reads_the_same_without_the_library(words):
    text = "f psd\n1 2\n" + "".join(words)
    with patch("fastsky.files.columns.compiled_library", return_value=None):
        expected = outcome(text)
    assert outcome(text) == expected


def test_a_bad_row_far_down_is_named_by_its_line():
    assert "line 2503:" in outcome("# f psd\n\n" + "1 2\n" * 2500 + "1 two\n")
