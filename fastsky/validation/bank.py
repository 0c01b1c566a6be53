"""A stochastic template bank, placed as searches place theirs (Harry, Allen and Sathyaprakash 2009)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.event import Spectrum, Template
from fastsky.core.masses import chirp_mass, effective_spin
from fastsky.models.dominant import known_dominant
from fastsky.simulation.injection import band_weights
from fastsky.simulation.population import Population
from fastsky.simulation.signal import polarisations
from fastsky.waveforms.generate import aligned

_STEP = 1.0  # Hz: templates that match differ in length by well under a second, so this grid is enough
_NEIGHBOURS = 192  # nearest in chirp time, the only ones that can match
_COVERAGE = 0.97  # stop when the bank covers this share of the latest _RECENT proposals
_RECENT = 400


def as_searched(template: Template) -> Template:
    """The same masses in the dominant mode, with both bodies at the effective aligned spin."""
    name = template.approximant if known_dominant(aligned(template)) else None
    spin = effective_spin(template.mass1, template.mass2, template.spin1z, template.spin2z)
    return replace(aligned(template), spin1z=spin, spin2z=spin, approximant=name)


def _whitened(template: Template, spectrum: Spectrum) -> tuple[Complexes, float]:
    """The whitened waveform of unit norm, (frequency,), and its chirp time up to a factor."""
    frequencies = np.arange(0, min(template.f_high or np.inf, spectrum.frequencies[-1]), _STEP)
    wave = polarisations(template, frequencies)[0] * np.sqrt(
        band_weights(template, [spectrum], frequencies)[0]
    )
    chirp_time = chirp_mass(template.mass1, template.mass2) ** (-5 / 3)
    return (wave / np.linalg.norm(wave)).astype(np.complex64), chirp_time


def _matches(wave: Complexes, others: Complexes) -> Reals:
    """The overlap maximised over time and phase: (other,)."""
    from scipy.fft import ifft

    length = 1 << (3 * len(wave)).bit_length()
    return np.abs(ifft(others.conj() * wave, length, norm="forward")).max(axis=-1)


@dataclass(frozen=True)
class Bank:
    spectrum: Spectrum
    templates: tuple[Template, ...]
    waves: Complexes  # (template, frequency)
    chirp_times: Reals  # (template,), up to a factor

    @classmethod
    def of(cls, templates: list[Template], spectrum: Spectrum) -> Self:
        waves, times = zip(*(_whitened(each, spectrum) for each in templates), strict=True)
        return cls(spectrum, tuple(templates), np.array(waves), np.array(times))

    def nearest(self, template: Template, count: int) -> list[tuple[Template, float]]:
        """The templates that match this one best, best first, each with its match."""
        wave, time = _whitened(template, self.spectrum)
        near = np.argsort(np.abs(self.chirp_times - time))[:_NEIGHBOURS]
        matches = _matches(wave, self.waves[near])
        return [(self.templates[near[k]], float(matches[k])) for k in np.argsort(-matches)[:count]]


def place_templates(population: Population, spectrum: Spectrum, match: float, seed: int) -> list[Template]:
    """Draw from the population, and keep each binary that no earlier template matches this well."""
    rng = np.random.default_rng(seed)
    templates: list[Template] = []
    waves: list[Complexes] = []
    times: list[float] = []
    covered: list[bool] = []
    while len(covered) < _RECENT or np.mean(covered[-_RECENT:]) < _COVERAGE:
        template = as_searched(population.draw(rng))
        wave, time = _whitened(template, spectrum)
        near = np.argsort(np.abs(np.array(times) - time))[:_NEIGHBOURS]
        batches = (np.array([waves[k] for k in near[at : at + 16]]) for at in range(0, len(near), 16))
        covered.append(any(_matches(wave, batch).max() >= match for batch in batches))
        if not covered[-1]:
            templates.append(template)
            waves.append(wave)
            times.append(time)
    return templates
