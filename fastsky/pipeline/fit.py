"""Tests of the fit itself, which catch a wrong input whatever its cause."""

import math
from collections.abc import Mapping

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.conditioning.matched import DEGREES, Matched
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.event import NANOSECONDS, Template, Trigger
from fastsky.core.notices import warn
from fastsky.pipeline.rivals import FAR_REACH, best_rival
from fastsky.sampler.draws import Draws
from fastsky.sampler.problem import Problem
from fastsky.settings.model import ModelSettings
from fastsky.waveforms.generate import face_on, polarisations, with_sample

_CHANCE = 3.5  # standard deviations
_MISFIT = 0.06  # of SNR^2: what a search's template may miss, at a match of 97%
_GATED = 0.25  # of SNR^2: what gates that draw no warning of their own may add to chi-squared
_GAIN = 18.0  # in SNR^2, that noise gives a rival template less than once in a thousand tries
_FAINT = 8.0  # a network SNR this low may be the skirt of a louder signal with quite other masses
_NOISE_SNR = 3.5  # below this an SNR depends on just where it was read off
_MASS_ADVICE = "Give detector-frame masses, not source-frame ones, and the spins, or use --config online"


def check_bands(
    data: ConditionedData, template: Template, problem: Problem, draws: Draws, model: ModelSettings
) -> dict[str, float]:
    """Each detector's reduced chi-squared for the best draw. Warns if the signal's power is out of place."""
    fitted, best = model.refines, int(np.argmax(np.abs(draws.overlap) ** 2 / draws.norm))
    signals, arrivals = _signal(data, template, problem, draws, best)
    gated = {gate.detector for gate in data.gates}
    found, room = {}, {}
    for index, name in enumerate(data.detectors):
        matched = Matched(data.band, data.strain[index], data.weights[index], signals[index])
        power, found[name] = matched.at(float(arrivals[index]))
        room[name] = (_MISFIT + _GATED * (name in gated)) * power
    poor = [name for name in found if found[name] > _limit(DEGREES) + room[name]]
    if not poor and sum(found.values()) > _limit(DEGREES * len(found)) + sum(room.values()):
        poor = list(found)
    if poor:
        each = " and ".join(f"{name} (reduced chi-squared {found[name] / DEGREES:.1f})" for name in poor)
        causes = "a glitch, filtered strain, a wrong PSD" + ("" if fitted else ", a wrong time or template")
        advice = "For" if model.full else "Try --config full; for" if fitted else f"{_MASS_ADVICE}; for"
        warn(
            "poor-fit",
            f"The signal's power is not spread over frequency as it should be in {each}, so the map may be "
            f"wrong. Suspect {causes}. {advice} a glitch, use --gate or --disable-detector.",
        )
    return {name: value / DEGREES for name, value in found.items()}


def _limit(degrees: int) -> float:
    """What chi-squared exceeds once in 4,000 tries, by the cube-root approximation."""
    variance = 2 / (9 * degrees)
    return degrees * (1 - variance + _CHANCE * math.sqrt(variance)) ** 3


def _signal(
    data: ConditionedData, template: Template, problem: Problem, draws: Draws, index: int
) -> tuple[list[Complexes], Reals]:
    """One draw's waveform in each detector, up to a factor, and its arrival in the data's time."""
    target, one = problem.target, slice(index, index + 1)
    columns = target.columns(draws.realisation[one], draws.orbital_phase[one] % (2 * np.pi))
    row = {name: float(values[0]) for name, values in columns.items()}
    template = with_sample(template, row)
    arrivals = draws.arrivals[index] + (target.gps_ns - data.gps_ns) / NANOSECONDS
    if target.time_shift is not None:
        arrivals = arrivals + target.time_shift[draws.realisation[index]]
    if not target.orders:
        waveform = data.waveform if template == data.template else face_on(template, data.band)
        return [waveform] * len(arrivals), arrivals
    plus, cross = polarisations(template, data.band, row["inclination"], row["phase"])
    antenna = problem.network.antenna(draws.ra[one], draws.dec[one], draws.psi[one])[0]
    return [each.real * plus + each.imag * cross for each in antenna], arrivals


def check_template(data: ConditionedData, network_snr: float) -> None:
    """Warn if other masses fit much better than the trigger's."""
    far = network_snr < _FAINT
    scale, rival, own = best_rival(data, far)
    luck = 2 * math.log(FAR_REACH) * far  # of the further tries
    own = max(own, network_snr**2)
    if rival - luck > max((1 + _MISFIT) * own + _GAIN, 36 + 9 * len(data.detectors)):
        warn(
            "poor-template",
            f"The template fits poorly: masses {scale:.4g} times its own give SNR {math.sqrt(rival):.1f} "
            f"for {network_snr:.1f}, so the map and above all the distance may be wrong. {_MASS_ADVICE}.",
        )


def check_stated_snr(trigger: Trigger, snr: Mapping[str, float], fitted: bool) -> None:
    """Warn if a detector's SNR is far from the search's. A template that was fitted may well beat it."""
    for name, found in snr.items():
        stated = trigger.singles[name].snr if name in trigger.singles else None
        if not stated or not math.isfinite(stated) or (fitted and found > stated):
            continue
        if abs(max(found, _NOISE_SNR) - max(stated, _NOISE_SNR)) > 2 + 0.2 * max(found, stated):
            warn(
                "snr-mismatch",
                f"{name} has SNR {found:.1f} here, but {stated:.1f} in the trigger, so the map may be wrong. "
                "Check that the strain, its PSD, --f-low and the approximant are those of the search.",
            )
