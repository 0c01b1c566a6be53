"""The page about a run and a batch's index: their numbers, and what a real browser makes of them."""

import json
import os
import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import fastsky
from fastsky.core.notices import Notice
from fastsky.observing.page import strain_panels
from fastsky.observing.page.facts import page_verdict, residual_entries
from fastsky.observing.page.fit import best_sample, detector_fits
from fastsky.observing.page.index import index_page
from fastsky.simulation.injection import simulate
from tests.helpers.cli import QUICK, TEMPLATE, localization, succeed, write_inputs

MARKUP = '<img src="x" onerror="document.title=1"> & </title><b>重'
GLITCH_TIME = -1.5


@cache
def glitchy():
    """Two detectors, with a loud blip in L1 well before the merger."""
    event = simulate(TEMPLATE, ("H1", "L1"), snr=20, seed=3, rate=1024)[0]
    strain = event.strain["L1"]
    times = (strain.start_ns - event.trigger.gps_ns) / 1e9 + np.arange(len(strain.samples)) / strain.rate
    blip = (
        3e-21
        * np.exp(-(((times - GLITCH_TIME) / 0.008) ** 2))
        * np.cos(2 * np.pi * 90 * (times - GLITCH_TIME))
    )
    spoiled = {**event.strain, "L1": replace(strain, samples=strain.samples + blip)}
    settings = fastsky.load_settings(None, {"sampler": {"effective_samples": 20_000}})
    return fastsky.localize(replace(event, strain=spoiled), settings)


def test_the_fit_on_the_page_has_the_samplers_likelihood_and_leaves_unit_noise():
    fits = detector_fits(localization())
    gain = sum(np.sum(np.abs(each.data.values) ** 2 - np.abs(each.residual.values) ** 2) for each in fits) / 2
    assert gain == pytest.approx(best_sample(localization().samples)["log_likelihood"], abs=0.1)
    _, residuals, sigmas = zip(*(each.residual.series(-2, 4, 1024, 400) for each in fits), strict=True)
    assert np.std(np.transpose(residuals) / sigmas) == pytest.approx(1, abs=0.05)
    assert np.mean([each.power[each.data.usable > 0].mean() for each in fits]) == pytest.approx(1, abs=0.05)
    view = strain_panels.View(-2, 2, 40, 300, 8)
    energies = [strain_panels.normalised_energy(each.residual, view)[2].mean() for each in fits]
    assert np.mean(energies) == pytest.approx(1, abs=0.15)


def test_the_track_passes_through_the_signals_brightest_point():
    found = detector_fits(localization())[0]
    times, frequencies, energy = strain_panels.normalised_energy(found.fit, strain_panels.signal_view(found))
    row, column = np.unravel_index(energy.argmax(), energy.shape)
    on_track = np.interp(frequencies[column], found.track.frequencies, found.track.times)
    assert times[row] == pytest.approx(on_track, abs=0.005)


def test_a_glitch_shows_before_its_removal_and_not_after():
    clean, spoiled = detector_fits(glitchy())
    (glitch,) = spoiled.glitches
    assert (clean.before, glitch.time) == (None, pytest.approx(GLITCH_TIME, abs=0.05))
    view = strain_panels.glitch_view(glitch, strain_panels.signal_view(spoiled))
    before, after = (
        strain_panels.normalised_energy(each, view)[2].max() for each in (spoiled.before, spoiled.data)
    )
    assert before > 200 and after < 20


def test_a_bright_residual_spoils_a_good_verdict():
    """Without its signal taken out, a detector's data stand for a residual with a glitch."""
    found = detector_fits(glitchy())[0]
    for strain, level in ((found.residual, "good"), (found.data, "caution")):
        peak = strain_panels.normalised_energy(strain, strain_panels.signal_view(found)).peak(found.track)
        assert page_verdict(glitchy(), bool(residual_entries({"H1": peak}))).level == level


@pytest.fixture(scope="module")
def browser():
    programs = [shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")]
    if not all(programs):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium and chromedriver are not on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    quiet = "background-networking", "component-update", "sync", "quic", "gpu", "dev-shm-usage"
    for flag in ["--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]:
        options.add_argument(flag)
    if os.geteuid() == 0:  # Chromium will not start as root with its sandbox
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


def visit(browser, path, width, height):
    """The page's text, after checking that it fits the width, logs nothing and asks for nothing."""
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(path.as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {
        each["params"]["request"]["url"] for each in events if each["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in asked if not url.startswith("data:")} == {path.as_uri()}
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    return browser.execute_script("return document.body.innerText")


# For each picture, its caption and how many shades the browser finds in it.
SHADES = """
return Array.from(document.images, image => {
    const pen = new OffscreenCanvas(100, 100).getContext("2d");
    pen.drawImage(image, 0, 0, 100, 100);
    return [image.alt, new Set(pen.getImageData(0, 0, 100, 100).data).size];
});
"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    result = replace(
        glitchy(), trigger=glitchy().trigger.named(MARKUP), warnings=(Notice.of("poor-fit", f"See {MARKUP}"),)
    )
    path = tmp_path_factory.mktemp("page") / "page.html"
    path.write_bytes(fastsky.to_bytes(result, "report", command=f"fastsky {MARKUP}"))
    return path


@pytest.mark.parametrize("screen", [(1366, 700), (390, 760)])
def test_a_page_in_a_browser(browser, page, screen):
    text = visit(browser, page, *screen)
    assert page.stat().st_size < 5e6
    assert text.count(MARKUP) == 3 and browser.title.startswith(MARKUP)
    assert all(words in text for words in ("Do not trust this map", "--gate", "L1: A glitch of SNR"))
    captions, shades = zip(*browser.execute_script(SHADES), strict=True)
    assert min(shades) > 30
    for words, count in (
        ("residual", 2),
        ("Whitened", 2),
        ("PSD", 2),
        ("before removal", 1),
        ("90% regions", 1),
    ):
        assert sum(words in caption for caption in captions) == count
    for part in ("#verdict", ".notes", ".sky", ".glance dl"):  # the first screen
        box = browser.find_element("css selector", part).rect
        assert box["height"] > 0 and box["y"] + box["height"] <= screen[1]


def test_a_bare_coincs_page_from_the_command_line(browser, capsys, tmp_path):
    write_inputs(tmp_path / "S1")
    flags = "-o", tmp_path / "m.fits", "--report", tmp_path / "r.html", "--counterpart=10,20"
    succeed(capsys, "localize", tmp_path / "S1/coinc.xml.gz", *QUICK, *flags)
    text = visit(browser, tmp_path / "r.html", 1366, 700)
    assert browser.title == "S1: Looks good: no check found a fault"
    assert all(
        words in text for words in ("SNR series alone", "10.00, +20.00", f"--report {tmp_path}/r.html")
    )


def test_an_index_in_a_browser(browser, tmp_path):
    name = "javascript:1 #?.html"
    (tmp_path / name).write_text("<title>reached</title>")
    rows = [
        {"name": MARKUP, "map": "a.fits", "report": name, "network_snr": 12.34, "warning_codes": "no-signal"},
        {"name": "b", "map": "b.fits", "area90_deg2": 1234.5, "warning_codes": "", "log_bci": None},
        {"name": "c", "status": "failed", "error": MARKUP},
    ]
    (tmp_path / "index.html").write_bytes(index_page(rows, "maps"))
    text = visit(browser, tmp_path / "index.html", 390, 760)
    assert text.count(MARKUP) == 2
    assert all(
        words in text
        for words in ("no signal was found", "12.3", "1,234 deg²", "Failed", "1 without a warning")
    )
    browser.find_element("css selector", "th a").click()
    assert browser.title == "reached"
