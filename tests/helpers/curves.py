"""Events and measures for the tests of refinement and marginalisation."""

from dataclasses import replace
from unittest import mock

import numpy as np
from scipy.optimize import brentq

from fastsky.conditioning.condition import condition
from fastsky.core.event import Template
from fastsky.likelihood.direct import signal
from fastsky.marginals.build import sample_posterior
from fastsky.marginals.curves.realisations import Curves
from fastsky.marginals.dominant import MarginalModel
from fastsky.marginals.intrinsic import sampler
from fastsky.marginals.intrinsic.posterior import refined
from fastsky.sampler.chains import sample
from fastsky.sampler.draws import posterior_samples
from fastsky.sampler.problem import Problem
from fastsky.search.signal import search
from fastsky.settings import Settings
from fastsky.settings.model import ModelSettings
from fastsky.settings.sampler import SamplerSettings
from fastsky.simulation.injection import simulate
from fastsky.waveforms.generate import face_on

NEUTRON_STARS = Template(1.45, 1.3, f_low=45, f_high=800)
MIXED = Template(8, 1.4, spin1z=0.4, f_low=35)
BLACK_HOLES = Template(20, 15, spin1z=0.3, spin2z=0.1)
HEAVY = Template(90, 70)
EVERYTHING = ("calibration", "psd", "intrinsic")


def settings_with(effective_samples=20_000, seed=0, **model):
    depth = SamplerSettings(seed=seed, threads=1, effective_samples=effective_samples)
    return Settings(model=ModelSettings(**model), sampler=depth)


def conditioned(template, snr, detectors=("H1", "L1", "V1"), **options):
    return condition(simulate(template, detectors, snr=snr, **options)[0], Settings().conditioning)


def peak_snrs(data, template, strain):
    """Each detector's largest |z(t)|, by a plain zero-padded FFT."""
    waveform = face_on(template, data.band)
    size = 1 << (16 * data.band.count).bit_length()
    series = np.fft.ifft(data.weights * strain * waveform.conj(), size, norm="forward")
    near = np.abs(np.fft.fftfreq(size, data.band.step)) < 0.1
    return np.abs(series[:, near]).max(axis=1) / np.sqrt(data.weights @ np.abs(waveform) ** 2)


def network_snr(data):
    return np.linalg.norm(peak_snrs(data, data.template, data.strain))


def detuned(data, seed):
    """A template that loses 15% of the SNR, in a random direction of chirp mass, mass ratio and spin."""
    true, alone = data.template, replace(data, weights=data.weights[:1])
    waveform, chirp_mass = face_on(true, data.band), (true.mass1 * true.mass2) ** 0.6
    chirp_mass /= (true.mass1 + true.mass2) ** 0.2
    heavier, uneven, spin = np.random.default_rng(seed).uniform(-1, 1, 3)

    def at(step):
        ratio = true.mass2 / true.mass1 * np.exp(0.3 * uneven * min(step, 1))
        mass1 = chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6
        mass1 *= np.exp(np.sign(heavier) * step * 0.0005 * chirp_mass**1.6)
        spin1z = true.spin1z + spin * min(step, 1) * (0.03 if true.mass1 < 3 else 0.2)
        return replace(true, mass1=mass1, mass2=mass1 * ratio, spin1z=spin1z)

    def excess(step):
        return peak_snrs(alone, at(step), waveform)[0] / peak_snrs(alone, true, waveform)[0] - 0.85

    far = 0.1
    while excess(far) > 0:
        far *= 2
    return at(brentq(excess, 0, far, rtol=1e-2))


def refine(data, settings):
    return refined(search(data, settings), settings)


def with_curves(data, settings, calibration=None):
    """A target, and the calibration and spectrum of each of its realisations, which the samples lack."""
    if not settings.model.refines:
        model = MarginalModel(data, calibration or {}, settings)
        curves = model.draw(settings.model.realisations)
        return model.target_of(curves), curves
    made = []

    class Recording(sampler.Evaluator):
        def __call__(self, parameters, *rest):
            found = super().__call__(parameters, *rest)
            made.append((parameters[:, 0], found[2]))
            return found

    with mock.patch.object(sampler, "Evaluator", Recording):
        target = sample_posterior(data, calibration or {}, settings)[0].problem.target
    # The first rounds on a loud signal hold the curves fixed.
    masses, curves = zip(*(each for each in made if each[1].priors is made[-1][1].priors), strict=True)
    latest = {mass: index for index, mass in enumerate(np.concatenate(masses).tolist())}
    return target, Curves.joined(curves).take(np.array([latest[mass] for mass in target.parameters["mass1"]]))


def likelihood_errors(data, settings, calibration=None, rows=40):
    """Fast minus direct ln L over posterior samples. The direct one sums LAL's waveform over every bin."""
    target, curves = with_curves(data, settings, calibration)
    indexed = replace(target, parameters={**target.parameters, "index": np.arange(len(curves))})
    chains = sample(Problem.of(indexed, settings.prior), settings.sampler)
    table = posterior_samples(chains.problem, chains.states, rows, 0)
    errors = []
    for values in zip(*table.values(), strict=True):
        row = dict(zip(table, values, strict=True))
        own = curves.take(np.array([row["index"]]))
        observed = signal(data, row) * own.gain(data.band.frequencies)[0]
        weights = data.weights * own.scale(data.band.frequencies)[0]
        direct = np.sum(weights * ((data.strain - observed / 2) * observed.conj()).real)
        errors.append(row["log_likelihood"] - direct)
    return np.array(errors)


def total_variation(first, second, order):
    """The distance between two maps on the HEALPix pixels of this order."""

    def binned(skymap):
        orders = (np.log2(skymap.uniq).astype(int) - 2) // 2
        starts = (skymap.uniq - 4 * 4**orders) / (12 * 4.0**orders)
        rank = np.argsort(starts)
        held = np.append(0, np.cumsum((skymap.probdensity * skymap.cell_areas)[rank]))
        return np.diff(np.interp(np.linspace(0, 1, 12 * 4**order + 1), np.append(starts[rank], 1), held))

    return np.abs(binned(first) - binned(second)).sum() / 2
