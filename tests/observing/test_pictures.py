"""Faults that pictures have had, looked for in the drawn figure."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure

from fastsky.observing.comparison import error_circle
from fastsky.observing.marks import Mark
from fastsky.observing.picture import Annotations, draw
from fastsky.observing.source_panels import distance_panel, property_panel
from tests.helpers.cli import localization


def drawn(circle, marks=()):
    figure = draw(error_circle(circle).skymap, Annotations(marks=marks))
    figure.draw_without_rendering()
    return figure.axes


def test_the_distance_is_shaded_over_the_samples_90_percent_and_its_curve_comes_down():
    axes = Figure().subplots()
    distance_panel(localization().skymap, axes)
    shaded = axes.collections[-1].get_paths()[0].vertices[:, 0]
    expected = np.quantile(localization().samples["distance"], [0.05, 0.95])
    assert [shaded.min(), shaded.max()] == pytest.approx(expected, rel=0.05)
    assert f"{shaded.min():,.0f} to {shaded.max():,.0f} Mpc" in axes.get_title()
    distances, density = axes.lines[0].get_data()
    assert np.interp(axes.get_xlim(), distances, density).max() < 0.002 * density.max()


def test_a_black_hole_gets_no_empty_bars():
    axes = Figure().subplots()
    property_panel({"BBH": 1.0, "HasNS": 0.0, "HasSSM": 0.0}, axes)
    assert [bar.get_width() for bar in axes.patches] == [1]


def test_across_ra_0_the_ring_has_no_streak_and_close_candidates_keep_their_names_apart():
    marks = [Mark(f"AT2017gf{letter}", np.radians(1), np.radians(30)) for letter in "opqr"]
    whole, zoom = drawn("0.5,30,2", marks)
    assert np.nanmax(np.abs(np.diff(whole.lines[0].get_xdata()))) < np.ptp(whole.get_xlim()) / 50
    boxes = [text.get_window_extent() for text in zoom.texts if text.get_text().startswith("AT")]
    assert len(boxes) == 4
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_near_a_pole_the_zoom_labels_the_regions_own_meridians():
    _, zoom = drawn("100,-75,14")
    labelled = zoom.coords[0]._ticklabels.world["t"]
    assert len(labelled) >= 2 and min(labelled) < 100 < max(labelled) < min(labelled) + 120
