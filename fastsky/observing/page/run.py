"""The page about one run: first the verdict, and then the evidence for it."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure

from fastsky.core.gps import rough_gps
from fastsky.files.text import shortened
from fastsky.localization import Localization
from fastsky.observing import picture
from fastsky.observing.page import facts, strain_panels
from fastsky.observing.page.corner_plot import corner_columns, corner_plot
from fastsky.observing.page.fit import DetectorFit, detector_fits
from fastsky.observing.page.render import render
from fastsky.observing.page.strain_panels import QScan, normalised_energy, signal_view
from fastsky.observing.regions import Regions
from fastsky.observing.sky_panels import Sky, all_sky_panel, contour_legend, zoom_panel
from fastsky.observing.source_panels import snr_panel
from fastsky.observing.zoom import choose_zoom
from fastsky.settings import Settings
from fastsky.waveforms.chirp import top_frequency

_PANEL = 4.6, 3.2  # inches: its labels can still be read at a phone's width
_MOST_GLITCH_VIEWS = 2  # for each detector


@dataclass(frozen=True)
class Image:
    caption: str
    address: str  # the picture itself, as a data URL
    width: int
    height: int


def report_page(
    localization: Localization, settings: Settings, name: str | None, command: str | None
) -> bytes:
    """`name` serves if the trigger has none. `command` is the command line, if there was one."""
    notes = picture.annotations_of(localization, name)
    gps_ns = localization.trigger.gps_ns
    measured = "no-signal" not in localization.warning_codes
    source = localization.source if measured else {}
    fits = {found.name: found for found in detector_fits(localization)}
    residuals = {each: normalised_energy(found.residual, signal_view(found)) for each, found in fits.items()}
    leftovers = facts.residual_entries(
        {each: scan.peak(fits[each].track) for each, scan in residuals.items()}
    )
    with picture.drawing():
        regions = Regions(localization.skymap)
        sky = Sky(regions, choose_zoom(regions), notes.marks)
        images = {
            "sky": _image("The sky map", partial(_whole_sky, sky), (6.4, 3.6)),
            "zoom": sky.zoom and _image("The 90% region, closer", partial(_zoom, sky), (3.9, 3.6)),
            "signal": _panels(picture.signal_panels(localization.skymap, notes)),
            "masses": _panels(picture.mass_panels(notes)),
            "corner": _corner(localization, notes) if measured else None,
        }
        detectors = [
            {
                "name": each,
                "numbers": facts.detector_numbers(localization, each),
                "glitches": list(map(facts.described, fits[each].glitches)) if fits else [],
                "images": list(
                    _with_strain(fits[each], residuals[each], measured)
                    if fits
                    else _without_strain(localization, each)
                ),
            }
            for each in localization.detectors
        ]
    return render(
        "run.html",
        title=shortened(notes.name or "", 200) or "Sky localization",
        subtitle=f"{picture.utc_text(gps_ns)}, GPS {rough_gps(gps_ns)}",
        verdict=facts.page_verdict(localization, bool(leftovers)),
        warnings=facts.warning_entries(localization) + leftovers,
        remarks=facts.remarks(localization),
        numbers=facts.main_numbers(localization, source),
        images=images,
        detectors=detectors,
        has_strain=bool(fits),
        measured=measured,
        source=facts.source_rows(source),
        candidates=facts.candidate_rows(localization),
        convergence=facts.convergence_rows(localization),
        settings=facts.setting_rows(localization, settings),
        all_settings=facts.all_settings(settings),
        command=command,
    )


def _image(caption: str, draw: Callable[[Figure], None], inches: tuple[float, float] = _PANEL) -> Image:
    figure, buffer = Figure(figsize=inches, dpi=150), io.BytesIO()
    draw(figure)
    figure.savefig(buffer, format="webp", pil_kwargs={"quality": 85, "method": 2})
    width, height = map(round, figure.bbox.size)
    return Image(
        caption, "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode(), width, height
    )


def _whole_sky(sky: Sky, figure: Figure) -> None:
    contour_legend(all_sky_panel(figure, (0.055, 0.125, 0.935, 0.85), sky), sky)


def _zoom(sky: Sky, figure: Figure) -> None:
    zoom_panel(figure, (0.22, 0.125, 0.72, 0.75), sky)


def _panels(panels: Mapping[str, picture.Panel]) -> list[Image]:
    def framed(panel: picture.Panel, figure: Figure) -> None:
        panel(figure.add_axes((0.18, 0.17, 0.77, 0.74)))

    return [_image(caption, partial(framed, panel)) for caption, panel in panels.items()]


def _corner(localization: Localization, notes: picture.Annotations) -> Image:
    columns = corner_columns(localization.samples, notes.source, masses=bool(notes.properties))
    caption = "The posterior's 50% and 90% regions. Dashed lines hold the central 90%."
    return _image(caption, partial(corner_plot, columns), (7.5, 7.5))


def _with_strain(found: DetectorFit, residual: QScan, measured: bool) -> Iterator[Image]:
    def shown(caption: str, scan: QScan) -> Image:
        track = found.track if measured else None
        return _image(caption, partial(strain_panels.spectrogram, scan, track, found.glitches))

    view, caption = signal_view(found), "The data"
    if found.before and any(map(view.holds, found.glitches)):
        yield shown("Before glitch removal", normalised_energy(found.before, view))
        caption = "After glitch removal"
    yield shown(caption, normalised_energy(found.data, view))
    yield shown("The residual: the data less the best fit", residual)
    caption = "Whitened strain and the best fit" + ("" if measured else ", which here fits only noise")
    yield _image(caption, partial(strain_panels.strain_and_fit, found))
    yield _image("The PSD against the data's", partial(strain_panels.psd_against_data, found))
    elsewhere = sorted(
        (each for each in found.glitches if not view.holds(each)), key=lambda each: abs(each.time)
    )
    for glitch in elsewhere[:_MOST_GLITCH_VIEWS]:
        for when, strain in (("before", found.before), ("after", found.data)):
            if strain:
                caption = f"The glitch at {glitch.time:+.2f} s, {when} removal"
                yield shown(caption, normalised_energy(strain, strain_panels.glitch_view(glitch, view)))


def _without_strain(localization: Localization, name: str) -> Iterator[Image]:
    series = {name: abs(localization.snr_series[localization.detectors.index(name)])}
    panel = partial(snr_panel, localization.snr_times, series, localization.snr)
    yield from _panels({"The search's SNR series": panel})
    if localization._event and (spectrum := localization._event.spectra.get(name)):
        band = localization.template.f_low, top_frequency(localization.template)
        yield _image("The search's PSD", partial(strain_panels.given_psd, spectrum, *band))
