"""What a run returns."""

from collections.abc import Callable, Mapping
from dataclasses import field
from functools import cached_property
from typing import Any

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.event import Event, Gate, Template, Trigger
from fastsky.core.notices import codes_of
from fastsky.core.records import frozen
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings
from fastsky.skymap.skymap import SkyMap


@frozen
class Localization:
    """The sky map, with the samples and what is needed to judge them."""

    skymap: SkyMap
    trigger: Trigger
    template: Template  # as used: refined, and with the band that the data allowed
    detectors: tuple[str, ...]
    snr: Mapping[str, float]  # each detector's matched-filter SNR, at the best sampled arrival times
    snr_times: Reals  # (time,), seconds from the trigger
    snr_series: Complexes  # z(t): (detector, time)
    log_bsn: float  # ln Bayes factor of signal against noise
    log_bci: float  # ln Bayes factor of a coherent signal against incoherent ones
    effective_samples: float
    converged: bool
    diagnostics: Mapping[str, float]  # calls, acceptance, r_hat, effective_realisations
    kernel: str  # avx512, avx2, portable or numpy
    model: Mapping[str, Any]  # "name" is one line for the header; the rest is detail for the summary
    gates: tuple[Gate, ...]
    warnings: tuple[str, ...]
    seconds: Mapping[str, float]  # read, precompute, sample, map, total
    _draw_samples: Callable[[], dict[str, Reals]] = field(repr=False)
    # What was sampled, and how: the source's properties and a counterpart are worked out from them.
    _problem: Problem | None = field(default=None, repr=False)
    _settings: Settings = field(default_factory=Settings, repr=False)
    checks: Mapping[str, Any] = field(default_factory=dict)  # time_shift; drift and chi_squared by detector
    # The input, and its strain as it was analysed. The latter is None for a trigger without strain.
    _event: Event | None = field(default=None, repr=False)
    _data: ConditionedData | None = field(default=None, repr=False)

    @property
    def network_snr(self) -> float:
        return sum(value**2 for value in self.snr.values()) ** 0.5

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """Stable short names for the kinds of warning, each once."""
        return codes_of(self.warnings)

    @cached_property
    def samples(self) -> dict[str, Reals]:
        """Equal-weight posterior draws by column, completed on first use."""
        return self._draw_samples()

    @cached_property
    def source(self) -> dict[str, Any]:
        """The summary's `source`, `properties`, `mchirp_source` and `source_prior`, if masses were varied."""
        if "intrinsic" not in self.model.get("marginalize", ()):
            return {}
        from fastsky.source.parameters import source_parameters
        from fastsky.source.properties import describe

        parameters = source_parameters(self.samples, self.template)
        return describe(parameters, self.model.get("intrinsic", {}), self._settings.source)

    @cached_property
    def counterpart(self) -> dict[str, Any] | None:
        """The posterior at the position in the setting `source.counterpart`, and the odds in its favour."""
        if self._problem is None or not self._settings.source.counterpart:
            return None
        from fastsky.source.counterpart import weigh

        return weigh(self._problem.target, self.log_bsn, self.template, self._settings)
