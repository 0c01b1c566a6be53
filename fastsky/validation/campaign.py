"""The config of `fastsky validate`: a set of injections, and the analyses to run on each."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from fastsky.core.errors import InputError
from fastsky.files.config import find_config
from fastsky.files.paths import PathLike
from fastsky.settings import Settings, load_settings
from fastsky.simulation.glitches import Glitches
from fastsky.simulation.population import Observatories, Population, Search
from fastsky.simulation.scene import check_seed, read_config


def _check_events(events: int | None) -> None:
    if events is not None and not 1 <= events <= 1_000_000:
        raise InputError(f"events = {events} must lie between 1 and 1,000,000.")


@dataclass(frozen=True)
class Analysis:
    config: str | None = None  # as for fastsky localize --config
    settings: dict[str, Any] = field(default_factory=dict)  # sections of settings, over that config
    dominant_mode: bool = False  # give it the default aligned-spin template in place of the true waveform
    events: int | None = None  # only the campaign's first so many
    control: bool = False  # its model is known to be wrong, so a bent line does not fail the run
    parameters: bool = False  # also test masses, effective spin, tides and inclination, from the samples
    own_prior: bool = False  # give it exactly the population's prior on masses, spins and tides

    def __post_init__(self) -> None:
        _check_events(self.events)


@dataclass(frozen=True)
class Campaign:
    name: str  # of its output files; by default the config file's
    seed: int
    events: int
    population: Population
    network: Observatories = field(default_factory=Observatories)
    recordings: tuple[str, ...] = ()  # folders of real data, to use in place of the network's noise
    search: Search = field(default_factory=Search)
    effective_samples: int = 50_000  # of each map: a P-P line needs far fewer than a single map does
    analyses: dict[str, Analysis] = field(default_factory=lambda: {"plain": Analysis()})
    glitches: Glitches | None = None  # added after the search has found each event

    def __post_init__(self) -> None:
        check_seed(self.seed)
        _check_events(self.events)
        if not re.fullmatch(r"[^./\0][^/\0]{0,199}", self.name):
            raise InputError(f"name = {self.name!r} must be a plain file name.")
        if not self.analyses:
            raise InputError("[analyses] is empty. Add one, such as [analyses.plain].")
        if self.network.sample_rate < 2.5 * self.population.f_low:
            raise InputError("sample_rate must be at least 2.5 times f_low.")
        for name in self.analyses:
            self.settings(name)

    def count(self, analysis: str) -> int:
        return min(self.events, self.analyses[analysis].events or self.events)

    def settings(self, analysis: str) -> Settings:
        chosen = self.analyses[analysis]
        settings = load_settings(chosen.config, chosen.settings)
        if chosen.own_prior:
            settings = _under_prior(self.population, settings)
        samples = settings.sampler.effective_samples or self.effective_samples
        return replace(settings, sampler=replace(settings.sampler, effective_samples=samples))

    def only(self, analyses: Collection[str] = (), events: int | None = None) -> Self:
        """These analyses, or all, on the first so many events."""
        kept = {name: each for name, each in self.analyses.items() if not analyses or name in analyses}
        if not kept:
            raise InputError(f"{self.name} has no such analysis. Choose from {', '.join(self.analyses)}.")
        return replace(self, analyses=kept, events=events or self.events)


def _under_prior(population: Population, settings: Settings) -> Settings:
    """The settings, with the prior from which the population is drawn."""
    heavier, lighter = sorted((population.mass1, population.mass2), reverse=True)
    spin = population.isotropic_spin or population.spin1z[1]
    aligned = population.spin1z == population.spin2z == (-spin, spin) and not settings.model.full
    if not (heavier == lighter or heavier[0] >= lighter[1]) or not (
        settings.model.full if population.isotropic_spin else aligned
    ):
        raise InputError(
            "own_prior needs ranges of mass that are equal or do not overlap, and either isotropic_spin "
            "with the full posterior, or the same range about 0 for spin1z and spin2z without it."
        )
    ratios = max(lighter[0] / heavier[1], 0.01), 1.0
    prior = replace(settings.prior, mass1=heavier, mass2=lighter, mass_ratio=ratios)
    if population.tidal:
        if population.lambda1 != population.lambda2:
            raise InputError("own_prior needs the same range for lambda1 and lambda2.")
        prior = replace(prior, lambda1=population.lambda1, lambda2=population.lambda2)
    return replace(
        settings,
        prior=prior,
        model=replace(settings.model, max_spin=spin, max_neutron_star_spin=spin),
    )


def load_campaign(name: PathLike, data: Path | None = None) -> Campaign:
    """A shipped campaign or a TOML file. Recordings are found under `data`, or else beside the file."""
    path = find_config(name, "campaigns")
    campaign = read_config(Campaign, path, "campaigns", name=path.stem)
    recordings = tuple(str((data or path.parent) / each) for each in campaign.recordings)
    for folder in recordings:
        if not Path(folder).is_dir():
            raise InputError(f"{path}: there is no recording {folder}. Say where they are with --data.")
    return replace(campaign, recordings=recordings)
