"""Events and measures for the tests of refinement and marginalisation."""

from dataclasses import replace

import numpy as np

from fastsky.conditioning.condition import condition
from fastsky.event import Template
from fastsky.io.event import read_event
from fastsky.likelihood.direct import signal
from fastsky.models.marginal import MarginalModel
from fastsky.models.settings import ModelSettings
from fastsky.sampler.chains import sample
from fastsky.sampler.draws import posterior_samples
from fastsky.sampler.settings import SamplerSettings
from fastsky.settings import Settings
from fastsky.simulation.injection import simulate

NEUTRON_STARS = Template(1.45, 1.3, f_low=45, f_high=800)
MIXED = Template(8, 1.4, spin1z=0.4, f_low=35)
BLACK_HOLES = Template(20, 15, spin1z=0.3, spin2z=0.1)
HEAVY = Template(90, 70)
EVERYTHING = ("calibration", "psd", "intrinsic")


def settings_with(effective_samples=20_000, seed=0, **model):
    sampler = SamplerSettings(seed=seed, threads=1, effective_samples=effective_samples)
    return Settings(model=ModelSettings(**model), sampler=sampler)


def conditioned(template, snr, detectors=("H1", "L1", "V1"), **options):
    return condition(simulate(template, detectors, snr=snr, **options)[0], Settings().conditioning)


def read_case(folder, **options):
    spectra = [f"{path.name[:2]}:{path}" for path in folder.glob("??-psd.txt")]
    return read_event(str(folder / "trigger.json"), [str(folder / "*.hdf5")], spectra, **options)


def likelihood_errors(data, settings, calibration=None, rows=40):
    """Fast minus direct ln L over posterior samples. The direct one sums LAL's waveform over every bin."""
    model = MarginalModel(data, calibration or {}, settings)
    curves = model.proposal.draw(settings.model.realisations)
    target = model.target_of(curves)
    indexed = replace(target, columns=lambda index, phase: target.columns(index, phase) | {"index": index})
    chains = sample(indexed, settings.prior, settings.sampler)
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
