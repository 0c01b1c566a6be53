"""Templates from LALSimulation, at 1 Mpc."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import INTRINSIC_NAMES, TIDAL_NAMES, Template
from fastsky.dsp.band import Band
from fastsky.waveforms.time_zero import needs_whole_band, set_by_last_frequency, with_time_zero

MEGAPARSEC = 1e6 * lal.PC_SI
_NEEDS_DATA_FILES = "ROM|Sur|surrogate"
_HAS_TIDES = "Tidal|NSBH|TaylorF2(?!RedSpin|Ecc)|TaylorT[1-5]|TEOB|SEOBNRv[24]T"


@contextmanager
def quiet_lal() -> Iterator[None]:
    """Keep LAL's own error lines off standard error: we report the failure ourselves."""
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)


@cache
def look_up(name: str) -> tuple[int, int]:
    """LAL's number for a name such as IMRPhenomD or TaylorF2threePointFivePN, and its PN order or -1."""
    with quiet_lal():
        try:
            number = lalsim.GetApproximantFromString(name)
        except (RuntimeError, TypeError):
            raise InputError(f"LALSimulation has no approximant {name!r}. Try IMRPhenomXAS.") from None
        try:
            return number, lalsim.GetOrderFromString(name)
        except RuntimeError:
            return number, -1


@cache
def approximant(name: str) -> tuple[int, int]:
    """The same, for one that `polarisations` can use."""
    number, order = look_up(name)
    if not lalsim.SimInspiralImplementedFDApproximants(number):
        raise InputError(f"{name} is not a frequency-domain approximant. Try --approximant IMRPhenomXAS.")
    if name.startswith("SpinTaylor") and "Fourier" in name:
        raise InputError(f"{name} crashes inside LALSimulation. Try --approximant IMRPhenomXP.")
    base, tidal, _ = name.partition("_NRTidal")
    if tidal and re.search(_NEEDS_DATA_FILES, base):
        # Without its data file a tidal model crashes, where the model that it extends fails cleanly.
        face_on(Template(10.0, 10.0, approximant=base), Band(1.0, 20, 10))
    return number, order


def lal_sequence(values: Reals) -> Any:
    """A copy of the values in the vector type that LAL takes frequencies in."""
    sequence = lal.CreateREAL8Sequence(len(values))
    sequence.data = values
    return sequence


def lal_options(template: Template, options: Any = None) -> Any:
    """LAL's dictionary, new or the one given, with the template's PN order and its tides."""
    return tidal_options(template.waveform, template.lambda1, template.lambda2, options)


def tidal_options(name: str, lambda1: float, lambda2: float, options: Any = None) -> Any:
    """The same from an approximant's name and two deformabilities."""
    options = options or lal.CreateDict()
    if (order := look_up(name)[1]) >= 0:
        lalsim.SimInspiralWaveformParamsInsertPNPhaseOrder(options, order)
    if (lambda1 or lambda2) and has_tides(name):
        lalsim.SimInspiralWaveformParamsInsertTidalLambda1(options, lambda1)
        lalsim.SimInspiralWaveformParamsInsertTidalLambda2(options, lambda2)
    return options


def has_tides(name: str) -> bool:
    return bool(re.search(_HAS_TIDES, name))


def precesses(name: str) -> bool:
    return bool(
        lalsim.SimInspiralGetSpinSupportFromApproximant(approximant(name)[0])
        == lalsim.SIM_INSPIRAL_PRECESSINGSPIN
    )


def aligned(template: Template) -> Template:
    """The template without its in-plane spins."""
    return replace(template, spin1x=0.0, spin1y=0.0, spin2x=0.0, spin2y=0.0)


def with_sample(template: Template, row: Mapping[str, float]) -> Template:
    """The template with whichever masses, spins and deformabilities this row of the samples table has."""
    varied: dict[str, Any] = {name: float(row[name]) for name in INTRINSIC_NAMES + TIDAL_NAMES if name in row}
    return replace(template, **varied)


def duration(template: Template, frequency: float | None = None) -> float:
    """An upper bound on the seconds from this dominant-mode frequency (default f_low) to the merger."""
    masses = template.mass1 * lal.MSUN_SI, template.mass2 * lal.MSUN_SI
    start = frequency or template.f_low
    chirp = lalsim.SimInspiralChirpTimeBound(start, *masses, template.spin1z, template.spin2z)
    return float(chirp + lalsim.SimInspiralMergeTimeBound(*masses))


def polarisations(
    template: Template, band: Band, inclination: float = 0.0, phase: float = 0.0, options: Any = None
) -> tuple[Complexes, Complexes]:
    """h+ and hx on the band, each (frequency,). `options` is a LAL dictionary of waveform settings."""
    top = (band.first + band.count) * band.step
    if "HM" in template.waveform:  # LAL's multibanding errs by 1% near a cut in the merger, so it is cut here
        top = max(top, min(0.3 / ((template.mass1 + template.mass2) * lal.MTSUN_SI), 1024.0))
    start = min(template.f_low, band.first * band.step)
    try:
        plus, cross = from_lal(template, band, (start, top), inclination, phase, options)
    except RuntimeError:
        raise InputError(_why_no_waveform(template)) from None
    if not np.isfinite(plus).all():
        raise InputError(_why_no_waveform(template))
    return plus, cross


def from_lal(
    template: Template,
    band: Band,
    limits: tuple[float, float],
    inclination: float,
    phase: float,
    options: Any = None,
) -> Complexes:
    """h+ and hx on the band, with the full band's time zero: (2, frequency). LAL may raise RuntimeError.

    `limits` are the least and the greatest frequency that LAL is asked for, in Hz.
    """
    name, (start, top) = template.waveform, limits
    number, options = approximant(name)[0], lal_options(template, options)
    bodies = template.mass1 * lal.MSUN_SI, template.mass2 * lal.MSUN_SI, *template.spins
    both = np.zeros((2, band.count), complex)
    with quiet_lal():
        if set_by_last_frequency(name):
            skipped = int(np.searchsorted(band.frequencies, start))
            asked = with_time_zero(name, band.frequencies[skipped:], template.mass1 + template.mass2)
            pair = lalsim.SimInspiralChooseFDWaveformSequence(
                phase, *bodies, template.reference_frequency, MEGAPARSEC, inclination,
                options, number, lal_sequence(asked),
            )  # fmt: skip
            both[:, skipped:] = [series.data.data[:-1] for series in pair]
            return both
        pair = lalsim.SimInspiralChooseFDWaveform(
            *bodies, MEGAPARSEC, inclination, phase, 0.0, 0.0, 0.0,
            band.step, start, 0.0 if needs_whole_band(name) else top,
            template.reference_frequency, options, number,
        )  # fmt: skip
    for padded, series in zip(both, pair, strict=True):
        made = series.data.data[band.first : band.first + band.count]
        padded[: len(made)] = made
    return both


def face_on(template: Template, band: Band) -> Complexes:
    """h0, the plus polarisation seen face on: (frequency,)."""
    plus = polarisations(template, band)[0]
    if not plus.any():
        raise InputError(_why_no_waveform(template))
    return plus


def _why_no_waveform(template: Template) -> str:
    name = template.waveform
    if re.search(_NEEDS_DATA_FILES, name):
        return (
            f"{name} could not be generated. It needs its data file ({name.replace('_', '')}*.hdf5) "
            "on LAL_DATA_PATH; --approximant IMRPhenomXAS needs none."
        )
    if template.precessing and not precesses(name):
        return f"{name} cannot describe the template's in-plane spins. Try --approximant IMRPhenomXP."
    return (
        f"{name} gives no waveform for masses {template.mass1:g} and {template.mass2:g} with these spins "
        f"above {template.f_low:g} Hz. Check them, or change --f-low or --approximant."
    )
