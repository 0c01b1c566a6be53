"""Run a campaign's events through the pipeline."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fastsky import __version__
from fastsky.core.arrays import Reals
from fastsky.core.event import INTRINSIC_NAMES, Event
from fastsky.core.notices import log
from fastsky.files.atomic import atomic_path
from fastsky.jobs.ledger import Job, Ledger, digest
from fastsky.jobs.pool import Slot, run_jobs
from fastsky.pipeline import localize
from fastsky.settings import Settings
from fastsky.simulation.glitches import Glitches
from fastsky.simulation.injection import Truth
from fastsky.simulation.population import Population
from fastsky.simulation.search import observed_snr
from fastsky.validation.background import Background, GaussianBackground, RecordedBackground
from fastsky.validation.bank import Bank, as_searched, place_templates
from fastsky.validation.campaign import Campaign
from fastsky.validation.detections import Detections
from fastsky.validation.report import Line, write_report
from fastsky.validation.scores import parameter_ranks, score
from fastsky.waveforms.generate import aligned


@dataclass(frozen=True)
class Trial:
    """One event under one analysis. It holds all that it needs, and names no file."""

    detections: Detections
    seed: int
    index: int
    analysis: str
    settings: Settings
    dominant_mode: bool
    parameters: bool = False
    glitches: Glitches | None = None

    def event(self) -> tuple[Event, Truth]:
        """The same for every analysis, on any number of cores."""
        event, truth = self.detections.draw(rng := np.random.default_rng([self.seed, 1, self.index]))
        if self.glitches:
            event = self.glitches.draw(self.detections.detectors, rng).added_to(event, rng)
        return event, truth


def _bank(campaign: Campaign, background: Background, folder: Path | None) -> Bank | None:
    """The bank for the first detector. Placing it is slow, so it is kept in `folder`."""
    match = campaign.search.bank_match
    if match is None:
        return None
    population, spectrum = campaign.population, next(iter(background.spectra.values()))
    key = digest(__version__, population, match, campaign.seed, _hash(spectrum.values))
    path = folder / f"bank-{key}.txt" if folder else None
    if path and path.is_file():
        like = as_searched(population.extremes()[0])
        rows = np.loadtxt(path, ndmin=2).tolist()
        return Bank.of(
            [replace(like, **dict(zip(INTRINSIC_NAMES, row, strict=True))) for row in rows], spectrum
        )
    log.info("%s: placing the template bank", campaign.name)
    templates = place_templates(population, spectrum, match, campaign.seed)
    if path:
        with atomic_path(path) as draft:
            np.savetxt(draft, [[getattr(each, name) for name in INTRINSIC_NAMES] for each in templates])
    return Bank.of(templates, spectrum)


def _hash(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()


def campaign_jobs(campaign: Campaign, cache: Path | None = None) -> list[Job]:
    """A job for each event and analysis. With recordings, the events take them in turn."""
    recorded = [RecordedBackground.read(Path(folder)) for folder in campaign.recordings]
    backgrounds: Sequence[Background] = recorded or [GaussianBackground.of(campaign.network)]
    parts = campaign.population, campaign.network, campaign.search
    sources = [Detections(*parts, each, _bank(campaign, each, cache)) for each in backgrounds]
    noise = [
        _hash(
            *(one.samples for one in each.event.strain.values()),
            *(one.values for one in each.spectra.values()),
        )
        for each in recorded
    ]
    jobs = []
    for name, analysis in campaign.analyses.items():
        settings = campaign.settings(name)
        fingerprint = digest(
            __version__,
            campaign.seed,
            parts,
            noise,
            settings.changes(),
            analysis.dominant_mode,
            analysis.parameters,
            *[campaign.glitches] * bool(campaign.glitches),
        )
        for index in range(campaign.count(name)):
            trial = Trial(
                sources[index % len(sources)],
                campaign.seed,
                index,
                name,
                settings,
                analysis.dominant_mode,
                analysis.parameters,
                campaign.glitches,
            )
            jobs.append(Job(f"{campaign.name}/{name}/{index}", fingerprint, trial))
    return jobs


def run_event(trial: Trial, slot: Slot) -> dict[str, Any]:
    """One row of the campaign's table."""
    event, truth = trial.event()
    trigger = event.trigger
    # The localization gets the strain, the spectra, a time and a template, and nothing else of the search.
    given = replace(trigger, singles={})
    if trial.dominant_mode:
        given = replace(given, template=replace(aligned(trigger.template), approximant=None))
    sampler = trial.settings.sampler
    sampler = replace(sampler, seed=(sampler.seed + trial.index) % 2**64, threads=slot.threads)
    found = localize(replace(event, trigger=given), replace(trial.settings, sampler=sampler))
    source = truth.source
    return {
        "analysis": trial.analysis,
        "event": trial.index,
        **asdict(score(found.skymap, source.ra, source.dec, source.distance)),
        "distmean": found.skymap.distmean,
        "diststd": found.skymap.diststd,
        "true_snr": truth.network_snr,
        "observed_snr": observed_snr(trigger),
        **{name: getattr(source, name) for name in ("ra", "dec", "distance", "inclination")},
        **{name: getattr(truth.template, name) for name in ("mass1", "mass2")},
        "converged": found.converged,
        "warnings": " ".join(found.warnings),
        **(_ranks(found.samples, truth, trial.detections.population) if trial.parameters else {}),
    }


def _ranks(samples: Mapping[str, Reals], truth: Truth, population: Population) -> dict[str, float]:
    """Among the samples within the population's masses: those are the posterior under its own prior."""
    inside = np.ones(len(samples["distance"]), bool)
    if "mass1" in samples:
        inside = population.holds(samples["mass1"], samples["mass2"])
    kept = {name: values[inside if inside.any() else slice(None)] for name, values in samples.items()}
    return parameter_ranks(kept, asdict(truth.template) | asdict(truth.source))


def run_campaigns(campaigns: Sequence[Campaign], folder: Path, cores: int | None = None) -> list[Line]:
    """Run whatever `folder` does not hold yet, and report on each campaign."""
    lines = []
    with Ledger(folder) as ledger:
        planned = [(campaign, campaign_jobs(campaign, ledger.folder)) for campaign in campaigns]
        for campaign, jobs in planned:
            run_jobs(jobs, run_event, ledger, cores=cores, unit="event")
            lines += write_report(campaign, map(ledger.outcome, jobs), folder)
    return lines
