"""What a run returns."""

from collections.abc import Callable, Mapping
from dataclasses import field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fastsky import __version__
from fastsky.conditioning.data import INPAINTED, ConditionedData
from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Gate, Template, Trigger
from fastsky.core.notices import codes_of
from fastsky.core.records import frozen
from fastsky.sampler.problem import Problem
from fastsky.settings import Settings
from fastsky.skymap.skymap import SkyMap

if TYPE_CHECKING:
    from astropy.table import Table


@frozen
class Localization:
    """The sky map, with the samples and what is needed to judge them.

    Attributes
    ----------
    skymap
        The `SkyMap`.
    converged
        Whether the sampler passed its own tests.
    warnings
        Each warning as a sentence. `warning_codes` has their short names.
    snr
        Each detector's matched-filter SNR, by its name.
    log_bsn
        The ln Bayes factor of a signal against noise.
    log_bci
        The ln Bayes factor of one signal against unrelated ones in each detector.
    template
        The template as it was used: fitted if masses were, and with the band that the data allowed.
    seconds
        The time that each stage took.
    """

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
    _html: "Callable[[Localization], str] | None" = field(default=None, repr=False)  # how Jupyter shows it

    @property
    def network_snr(self) -> float:
        return sum(value**2 for value in self.snr.values()) ** 0.5

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """Stable short names for the kinds of warning, each once."""
        return codes_of(self.warnings)

    @property
    def glitches(self) -> list[dict[str, Any]]:
        """Each one found in the strain, with its `detector`, `gps_time`, `duration`, `snr` and `treatment`.

        The treatment is "subtracted", "inpainted" or "left in". Stretches that the user named are in `gates`.
        """
        data, keys = self._data, ("detector", "gps_time", "duration", "snr", "treatment")
        rows: list[tuple[Any, ...]] = [
            (gate.detector, gate.gps_ns / NANOSECONDS, gate.duration, gate.loudness, INPAINTED)
            for gate in self.gates
            if gate.loudness is not None
        ]
        for each in data.glitches if data else ():
            time = data.gps_ns / NANOSECONDS + each.time  # type: ignore[union-attr]
            rows.append((each.detector, time, each.duration, each.snr, each.treatment))
        return [dict(zip(keys, row, strict=True)) for row in sorted(rows)]

    @cached_property
    def samples(self) -> dict[str, Reals]:
        """Equal-weight posterior draws by column, completed on first use."""
        return self._draw_samples()

    @cached_property
    def source(self) -> dict[str, Any]:
        """The summary's `source`, `properties`, `classification`, `mchirp_source` and `source_prior`.

        It is empty unless the masses were varied.
        """
        if "intrinsic" not in self.model.get("marginalize", ()):
            return {}
        from fastsky.source.parameters import source_parameters
        from fastsky.source.properties import describe

        parameters = source_parameters(self.samples, self.template)
        return describe(parameters, self.model.get("intrinsic", {}), self._settings.source)

    @cached_property
    def counterparts(self) -> list[dict[str, Any]]:
        """The odds of each candidate in the setting `source.counterpart`, and the posterior there."""
        places = self._settings.source.candidates
        if self._problem is None or not places:
            return []
        from fastsky.source.counterpart import weigh

        run = self._problem.target, self.skymap, self.log_bsn, self.template, self._settings
        names = self._settings.source.counterpart_names or [""] * len(places)
        return [
            ({"name": name} if name else {}) | weigh(place, *run)
            for name, place in zip(names, places, strict=True)
        ]

    @property
    def counterpart(self) -> dict[str, Any] | None:
        """The last of `counterparts`, if there are any."""
        return self.counterparts[-1] if self.counterparts else None

    @cached_property
    def counterpart_samples(self) -> dict[str, Reals]:
        """Like `samples`, for a source at the candidate's position, and at its distance if that is given.

        Raises
        ------
        InputError
            Unless the setting `source.counterpart` holds exactly one candidate.
        """
        from fastsky.source.counterpart import samples_at

        place = self._settings.source.only_candidate()
        if self._problem is None:
            raise InputError("Only a result of fastsky.localize can give samples at a counterpart.")
        return samples_at(place, self._problem.target, self._settings)

    def to_table(self) -> "Table":
        """The map in the form that ligo.skymap's functions take.

        Returns
        -------
        astropy.table.Table
            The columns and the metadata that ``ligo.skymap.io.read_sky_map(path, moc=True)`` would give for
            the map's file. It is a copy, so it may be sorted or changed.
        """
        from astropy.table import Table

        units = {"PROBDENSITY": "sr-1", "DISTMU": "Mpc", "DISTSIGMA": "Mpc", "DISTNORM": "Mpc-2"}
        meta = {
            **({"objid": self.trigger.id} if self.trigger.id else {}),
            "instruments": set(self.detectors),
            "gps_time": self.trigger.gps_ns / NANOSECONDS,
            "creator": "fastsky",
            "vcs_version": f"fastsky {__version__}",
            "runtime": self.seconds["total"],
            "distmean": self.skymap.distmean,
            "diststd": self.skymap.diststd,
            "log_bci": self.log_bci,
            "log_bsn": self.log_bsn,
            "CONVERGD": bool(self.converged),
            "WARNINGS": ",".join(self.warning_codes),
        }
        columns = {name: getattr(self.skymap, name.lower()) for name in ("UNIQ", *units)}
        return Table(columns, units=units, meta=meta)

    def _repr_html_(self) -> str | None:
        return None if self._html is None else self._html(self)
