"""The best-fitting signal with harmonics or precession, around which curves are fitted."""

from dataclasses import replace

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes
from fastsky.likelihood import direct
from fastsky.likelihood.target import Target
from fastsky.sampler.adapt import adapt
from fastsky.sampler.draws import posterior_samples
from fastsky.sampler.engine import Engine
from fastsky.sampler.job import Sums
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings


def best_signal(data: ConditionedData, target: Target, settings: Settings) -> Complexes:
    """The likeliest draw of a short run: (detector, frequency)."""
    engine, problem = Engine.of(settings.sampler), Problem.of(replace(target, log_noise=None), settings.prior)
    job = adapt(problem, engine, 1000)[0]
    states = engine.advance(job, Sums.empty(job.proposal), 256, 32)
    table = posterior_samples(problem, states, states[0].size, settings.sampler.seed)
    best = table["log_likelihood"].argmax()
    return direct.signal(data, {name: values[best] for name, values in table.items()})
