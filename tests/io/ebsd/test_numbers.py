"""The parser, the printer and the fit of an axis, checked against Python's own arithmetic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfdask.io.ebsd.axis import STRICT_TOLERANCE, fit_axis
from mfdask.io.ebsd.lines import PointLines
from mfdask.io.ebsd.scan import ReadingLog
from mfdask.io.ebsd.text_points import TextPoints
from mfdask.io.ebsd.writers import printer
from tests.io.ebsd.files import ang_text, angles, assert_angles, read, save, square

# Hypothesis inspects every loaded module, and orix imports one that warns when it is inspected.
pytestmark = pytest.mark.filterwarnings("ignore:.*diffpy:DeprecationWarning")


def batches(point_lines, names):
    return TextPoints(point_lines, names).batches(range(1), ReadingLog())


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False, width=32), min_size=1, max_size=20),
    st.sampled_from([".3f", "+.25f", ".17g", ".4E"]),
)
def test_parser_agrees_with_float(tmp_path, values, style):
    words = [format(value, style) for value in values]
    point_lines = PointLines.starting_at(save(tmp_path, "row.txt", " ".join(words) + "\n"), 1)
    (points,) = batches(point_lines, [str(i) for i in range(len(words))])
    parsed = np.concatenate(list(points.columns.values()))
    np.testing.assert_allclose(parsed, [float(word) for word in words], rtol=1e-14)


@given(
    st.lists(st.from_regex(r"-?[0-9]{1,12}(\.[0-9]{0,12})?", fullmatch=True), min_size=1),
    st.sampled_from(["\t", " ", "   ", ";", "; "]),
)
def test_fast_path_and_general_parser_agree_bit_for_bit(tmp_path, words, separator):
    lines = [separator.join(words), separator.join(f'"{word}"' for word in words)]
    point_lines = PointLines.starting_at(
        save(tmp_path, "rows.txt", " \r\n".join([*lines, ""])), 1, "\t;"
    )
    (points,) = batches(point_lines, ["x", *map(str, range(len(words) - 1))])
    plain, quoted = np.column_stack(list(points.columns.values()))
    assert plain.tobytes() == quoted.tobytes()


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=20), st.integers(0, 6))
def test_printer_rounds_to_its_decimals(values, places):
    words = (
        bytes(printer.format_rows([(np.array(values), places)], " ")).decode().split("\r\n")[:-1]
    )
    assert {len(word.partition(".")[2]) for word in words} == {places}
    np.testing.assert_allclose(list(map(float, words)), values, rtol=1e-15, atol=0.501 / 10**places)


def test_printer_writes_nan_as_zero_and_clips_huge_values():
    text = bytes(printer.format_rows([(np.array([np.nan, -np.inf, 1e300]), 14)], " "))
    assert list(map(float, text.split())) == [0, -9000, 9000]


@pytest.mark.parametrize("has_header_step", [True, False])
@pytest.mark.parametrize(
    ("step", "count", "origin", "digits"),
    [
        (0.15, 10000, 0, ".5g"),
        (0.12, 10000, 0, ".5g"),
        (0.12, 2000, 1200, ".5g"),
        (1 / 3, 20000, 0, ".5g"),
        (0.7, 300, -105.3, ".4f"),
        (0.00191999995708466, 500, 0, ".4f"),
        (0.5, 40, 20000, ".4f"),
    ],
)
def test_rounded_coordinates_keep_their_cells(step, count, origin, digits, has_header_step):
    values = np.array([float(format(origin + step * i, digits)) for i in range(count)])
    axis = fit_axis(values, float(f"{step:.4g}") if has_header_step else None, STRICT_TOLERANCE)
    np.testing.assert_array_equal(axis.index(values), np.arange(count))
    assert axis.step == pytest.approx(step, rel=1e-4)


@given(st.floats(0.01, 50), st.floats(-500, 500), st.sets(st.integers(2, 200)), st.booleans())
def test_gaps_stay_gaps(step, origin, more, has_header_step):
    indices = np.array(sorted({0, 1, *more}))
    values = origin + step * indices
    axis = fit_axis(values, step if has_header_step else None, STRICT_TOLERANCE)
    np.testing.assert_array_equal(axis.index(values), indices)


@pytest.mark.parametrize("jitter", [1e-5, 0.01, 0.05])
def test_jittered_positions(tmp_path, jitter):
    x, y = square(12, 15) + np.random.default_rng(0).uniform(-jitter, jitter, (2, 12, 15))
    field = read(save(tmp_path, "map.ang", ang_text(angles(12, 15), x, y)))
    assert_angles(field, angles(12, 15))
