"""The pictures of one detector's data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy.signal.windows import tukey

from fastsky.conditioning.data import Glitch
from fastsky.core.arrays import Reals
from fastsky.core.event import Spectrum
from fastsky.observing.page.fit import DetectorFit, Track, Whitened
from fastsky.observing.source_panels import COLOUR

with matplotlib.rc_context():  # gwpy sets a style of its own as it loads
    from gwpy.timeseries import TimeSeries

# The top of the colour scale. Gaussian noise passes it in one tile of exp(25) = 7e10. A view has some 1e4.
BRIGHT = 25
_SIDES = 1 / 1.35, 1.35  # times the signal's frequency: the dashed lines, just outside a tile's width
_BLIP = 0.1  # seconds: about the longest that a short glitch lasts
_LONGEST_VIEW = 8.0  # seconds
_PADDING = 2  # seconds on each side of a view, for the longest tiles
_TIME = "Time from the trigger (s)"


@dataclass(frozen=True)
class View:
    """What a spectrogram covers, and how it trades time for frequency."""

    start: float  # seconds from the trigger
    end: float
    low: float  # Hz
    high: float
    quality: float

    def holds(self, glitch: Glitch) -> bool:
        return self.start < glitch.time < self.end


def signal_view(found: DetectorFit) -> View:
    """The end of the signal, with tiles that are as long as it takes to sweep through their band."""
    (end, top), (middle, frequency) = found.track.at(1), found.track.at(0.5)
    length = float(np.clip(end - found.track.at(0.1)[0], 0.35, _LONGEST_VIEW))
    sweep = 3 * frequency / (8 * max(end - middle, 0.01))  # Hz/s, at leading order
    quality = float(np.clip(2 * frequency * math.sqrt(np.pi / sweep), 7, 100))
    low, high = found.data.band.frequencies[found.data.usable > 0][[0, -1]]
    high = min(high, max(2 * top, 400), 1024)
    return View(end - length, end + max(0.15, length / 10), min(low, high / 2), high, quality)


def glitch_view(glitch: Glitch, around: View) -> View:
    reach = 0.25 + glitch.duration
    return View(glitch.time - reach, glitch.time + reach, around.low, around.high, 8.0)


class QScan(NamedTuple):
    times: Reals  # seconds from the trigger
    frequencies: Reals  # Hz, even in their logarithm
    energy: Reals  # (time, frequency): half the square of a tile's SNR

    def peak(self, track: Track) -> tuple[float, float]:
        """The time and energy of the brightest tile along the signal. One elsewhere cannot move the map."""
        early, late = (np.interp(side * self.frequencies, track.frequencies, track.times) for side in _SIDES)
        near = (early - _BLIP < self.times[:, None]) & (self.times[:, None] < late + _BLIP)
        energy = (self.energy * near).max(axis=1)
        return float(self.times[energy.argmax()]), float(energy.max())


def normalised_energy(strain: Whitened, view: View) -> QScan:
    """gwpy's Q transform, scaled so that its mean is 1 in the noise that the PSD describes.

    gwpy would divide by the data's median, which would hide a wrong PSD, and which gates and padding skew.
    """
    rate = 2 ** math.ceil(math.log2(3.1 * view.high))
    seconds = math.ceil(view.end - view.start) + 2 * _PADDING
    times, values, _ = strain.series(view.start - _PADDING, seconds, rate, rate / 2)
    # Scaled so, white noise of unit variance gives each tile a mean energy of 1.
    values *= tukey(len(values), 1 / seconds) * len(values) * math.sqrt(rate / 8)
    scan = TimeSeries(values, sample_rate=rate).q_transform(
        qrange=(view.quality, view.quality),
        frange=(view.low, view.high),
        outseg=(_PADDING, _PADDING + view.end - view.start),
        tres=(view.end - view.start) / 450,
        fres=240,
        logf=True,
        mismatch=0.1,
        norm=False,
        whiten=False,
    )
    return QScan(times[0] + scan.times.value, scan.frequencies.value, scan.value)


def spectrogram(scan: QScan, track: Track | None, glitches: Sequence[Glitch], figure: Figure) -> None:
    times, frequencies, energy = scan
    axes, key = figure.add_axes((0.14, 0.17, 0.71, 0.76)), figure.add_axes((0.865, 0.17, 0.025, 0.76))
    # Its rows are even in log frequency, so it can fill the frame, which is far quicker than a mesh.
    frame: dict[str, Any] = {"extent": (0, 1, 0, 1), "transform": axes.transAxes, "aspect": "auto"}
    image = axes.imshow(energy.T, origin="lower", vmin=0, vmax=BRIGHT, cmap="viridis", **frame)
    figure.colorbar(image, key, label="Normalised energy")
    if track:  # beside the signal, which it would otherwise hide
        for side in _SIDES:
            axes.plot(track.times, side * track.frequencies, color="w", lw=0.9, ls=(0, (4, 4)))
    for glitch in glitches:
        edges = glitch.time - glitch.duration / 2, glitch.time + glitch.duration / 2
        axes.axvspan(*edges, fill=False, edgecolor="#ff4040", lw=1.2)
        if times[0] < glitch.time < times[-1]:
            where = axes.get_xaxis_transform()
            axes.text(
                glitch.time, 1.01, "▼", transform=where, color="#d00000", ha="center", va="bottom", size=9
            )
    axes.set(yscale="log", xlim=times[[0, -1]], ylim=frequencies[[0, -1]])
    axes.set(xlabel=_TIME, ylabel="Frequency (Hz)")
    axes.locator_params("x", nbins=6)
    _label_frequencies(axes.yaxis)


def _label_frequencies(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 6 * low else MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _stacked(figure: Figure, ratios: Sequence[float], left: float) -> Any:
    margins = {"left": left, "right": 0.97, "bottom": 0.17, "top": 0.92, "hspace": 0.08}
    return figure.subplots(2, sharex=True, height_ratios=ratios, gridspec_kw=margins)


def strain_and_fit(found: DetectorFit, figure: Figure) -> None:
    """The last cycles, in the band that holds the signal, and below them what the fit leaves."""
    (end, top), frequency = found.track.at(1), found.track.at(0.5)[1]
    length = float(np.clip(14 / frequency, 0.2, 1))
    span = end - length, 1.4 * length, 2 ** math.ceil(math.log2(10 * top)), 1.25 * top
    times, data, noise = found.data.series(*span)
    fit, residual = (each.series(*span)[1] for each in (found.fit, found.residual))
    upper, lower = _stacked(figure, (1, 1), 0.14)
    upper.plot(times, data / noise, color="0.55", lw=0.8, label="Data")
    upper.plot(times, fit / noise, color=COLOUR, lw=1.3, label="Best fit")
    lower.plot(times, residual / noise, color="0.3", lw=0.8, label="Residual")
    lower.axhspan(-3, 3, color="#2e9e5b", alpha=0.13, lw=0, label="±3σ")
    reach = max(4, np.abs([data, fit, residual]).max() / noise)
    for axes in (upper, lower):
        for glitch in found.glitches:
            edges = glitch.time - glitch.duration / 2, glitch.time + glitch.duration / 2
            axes.axvspan(*edges, color="#ff4040", alpha=0.15, lw=0)
        axes.set(xlim=times[[0, -1]], ylim=(-1.1 * reach, 1.7 * reach))
        axes.legend(loc="upper left", ncols=2, fontsize=9, borderaxespad=0.1)
    lower.set_xlabel(_TIME)
    lower.locator_params("x", nbins=6)
    figure.supylabel("Whitened strain (σ)", size=11, y=0.55)


def psd_against_data(found: DetectorFit, figure: Figure) -> None:
    """The PSD as used, against the residual's power in bands of at least 40 frequency bins."""
    usable = found.data.usable > 0
    frequencies, psd, power = found.data.band.frequencies[usable], found.psd[usable], found.power[usable]
    wanted = np.searchsorted(frequencies, np.geomspace(frequencies[0], frequencies[-1], 40)[:-1])
    starts = np.unique(np.minimum(wanted, max(len(frequencies) - 40, 0)) // 40 * 40)
    counts = np.diff(starts, append=len(frequencies))
    centres, ratio = (np.add.reduceat(values, starts) / counts for values in (frequencies, power))
    level = np.exp(np.add.reduceat(np.log(psd), starts) / counts)  # so that a line does not lift its band
    upper, lower = _stacked(figure, (2, 1), 0.18)
    _spectrum(upper, frequencies, psd, "PSD used")
    upper.plot(centres, np.sqrt(ratio * level), "o", color=COLOUR, ms=3, label="Data, less the fit")
    upper.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=9, borderaxespad=0)
    spread = np.exp(3 / np.sqrt(counts))
    lower.fill_between(centres, 1 / spread, spread, color="#2e9e5b", alpha=0.13, lw=0)
    lower.axhline(1, color="0.3", lw=0.8)
    lower.plot(centres, np.clip(ratio, 0.22, 4.6), "o", color=COLOUR, ms=3)
    lower.set(yscale="log", ylim=(0.2, 5), xlabel="Frequency (Hz)", ylabel="Data / PSD")
    lower.set_yticks([1 / 3, 1, 3], ["1/3", "1", "3"])
    lower.tick_params("y", which="minor", left=False, labelleft=False)


def given_psd(spectrum: Spectrum, low: float, high: float, figure: Figure) -> None:
    """For a trigger without strain, which has nothing to hold the PSD against."""
    frequencies, values = spectrum.frequencies, spectrum.values
    shown = (frequencies >= low) & (frequencies <= high) & (values > 0) & np.isfinite(values)
    axes = figure.add_axes((0.18, 0.17, 0.79, 0.76))
    _spectrum(axes, frequencies[shown], values[shown], "")
    axes.set_xlabel("Frequency (Hz)")


def _spectrum(axes: Any, frequencies: Reals, psd: Reals, label: str) -> None:
    amplitude = np.sqrt(psd)
    axes.loglog(frequencies, amplitude, color="0.45", lw=0.8, label=label)
    axes.set(xlim=frequencies[[0, -1]], ylabel="ASD (1/√Hz)")
    axes.set_ylim(
        amplitude.min() / 2, np.clip(3 * amplitude.max(), 10 * amplitude.min(), 1e3 * amplitude.min())
    )
    axes.yaxis.set_minor_formatter(NullFormatter())
    _label_frequencies(axes.xaxis)
