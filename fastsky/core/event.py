"""What the user gives us, once the files are read.

GPS times are whole nanoseconds: as a float, a GPS time resolves only 238 ns.
"""

import math
from collections.abc import Mapping
from dataclasses import field, fields, replace

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.errors import InputError
from fastsky.core.records import frozen

NANOSECONDS = 1_000_000_000
MASS_RANGE = (0.05, 2000.0)  # solar masses
SPIN_NAMES = ("spin1x", "spin1y", "spin1z", "spin2x", "spin2y", "spin2z")
INTRINSIC_NAMES = ("mass1", "mass2", *SPIN_NAMES)
TIDAL_NAMES = ("lambda1", "lambda2")
MAX_LAMBDA = 1e5


@frozen
class Template:
    """The trigger's waveform, in LAL's conventions. Masses are detector-frame solar masses.

    Parameters
    ----------
    mass1, mass2
        From 0.05 to 2000, in either order.
    spin1x, spin1y, spin1z, spin2x, spin2y, spin2z
        Dimensionless spins at `f_ref`. The z axis is that of the orbit.
    approximant
        A frequency-domain waveform of LALSimulation. By default the spins and the tides choose one.
    f_low, f_high
        The band in Hz. By default it reaches as high as the data and the spectra allow.
    f_ref
        The frequency at which the spins and the phase are defined. By default it is `f_low`.
    lambda1, lambda2
        Dimensionless tidal deformabilities.

    Raises
    ------
    InputError
        If a value is impossible.
    """

    mass1: float
    mass2: float
    spin1x: float = 0.0
    spin1y: float = 0.0
    spin1z: float = 0.0
    spin2x: float = 0.0
    spin2y: float = 0.0
    spin2z: float = 0.0
    approximant: str | None = None  # None: see `waveform`
    f_low: float = 20.0  # Hz
    f_high: float | None = None  # Hz; None: as far as the data and the spectra allow
    f_ref: float | None = None  # Hz; None: f_low
    lambda1: float = 0.0  # dimensionless tidal deformabilities
    lambda2: float = 0.0

    def __post_init__(self) -> None:
        low, high = MASS_RANGE
        for name in ("mass1", "mass2"):
            if not low <= getattr(self, name) <= high:
                raise InputError(
                    f"{name} = {getattr(self, name):g} is not a possible mass. "
                    f"Give {low:g} to {high:g} solar masses."
                )
        for body, spin in enumerate((self.spins[:3], self.spins[3:]), start=1):
            if not math.hypot(*spin) <= 1:
                raise InputError(f"spin{body} has magnitude {math.hypot(*spin):g}; it must be at most 1.")
        for name in TIDAL_NAMES:
            if not 0 <= getattr(self, name) <= MAX_LAMBDA:
                raise InputError(
                    f"{name} = {getattr(self, name):g} is no tidal deformability. Give 0 to {MAX_LAMBDA:g}."
                )
        for name in ("f_low", "f_high", "f_ref"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} = {value:g} Hz is not a positive frequency.")
        if self.f_high is not None and self.f_high <= self.f_low:
            raise InputError(f"f_high = {self.f_high:g} Hz must lie above f_low = {self.f_low:g} Hz.")

    def __repr__(self) -> str:
        """Batches on disk know a trigger by this text, so tides appear only where there are some."""
        names = [each.name for each in fields(self) if self.tidal or each.name not in TIDAL_NAMES]
        return f"Template({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def spins(self) -> tuple[float, ...]:
        return tuple(getattr(self, name) for name in SPIN_NAMES)

    @property
    def precessing(self) -> bool:
        return any((self.spin1x, self.spin1y, self.spin2x, self.spin2y))

    @property
    def tidal(self) -> bool:
        return bool(self.lambda1 or self.lambda2)

    @property
    def waveform(self) -> str:
        """The approximant in use. The defaults need no data files."""
        default = "IMRPhenomXP" if self.precessing else "IMRPhenomXAS"
        return self.approximant or default + "_NRTidalv2" * self.tidal

    @property
    def reference_frequency(self) -> float:
        return self.f_ref or self.f_low


@frozen
class Single:
    """What a search found in one detector. Phases are in our convention, whatever the pipeline's."""

    gps_ns: int | None = None
    snr: float | None = None
    phase: float | None = None  # of z(t) at gps_ns, radians
    series: Complexes | None = None  # z(t): (time,)
    series_start_ns: int = 0
    series_step: float = 0.0  # seconds
    channel: str = ""  # the strain that the search used


@frozen
class Origin:
    """The search that found a trigger, as far as its file says. An alert passes this on."""

    far: float | None = None  # false-alarm rate, Hz
    pipeline: str = ""
    search: str = ""  # such as AllSky
    superevent: str = ""


@frozen
class Trigger:
    """When the signal came and what it looked like.

    Parameters
    ----------
    gps_ns
        The merger's GPS time, in whole nanoseconds.
    template
        The search's best template.
    id
        The event's name in the outputs.
    singles, origin
        What the search found in each detector, and which search it was. `read_event` fills these in.
    """

    gps_ns: int
    template: Template
    id: str | None = None
    singles: Mapping[str, Single] = field(default_factory=dict)  # by detector
    origin: Origin | None = field(default=None, repr=False)  # batches on disk know a trigger by its repr

    @property
    def name(self) -> str | None:
        """What people call the event. That is its superevent, or its ID if that is more than a number."""
        return (self.origin and self.origin.superevent) or proper_name(self.id)

    def named(self, name: str) -> "Trigger":
        """The same trigger, known by this name in every output."""
        return replace(self, id=name, origin=replace(self.origin or Origin(), superevent=name))


def proper_name(label: str | None) -> str | None:
    """None for a coinc's number, which tells nobody which event it is."""
    return label if label and not label.isdecimal() else None


@frozen
class Strain:
    """One detector's strain. Samples that are missing or vetoed are NaN.

    Parameters
    ----------
    samples
        The strain as it was recorded, neither filtered nor whitened.
    start_ns
        The first sample's GPS time, in whole nanoseconds.
    rate
        Samples per second.
    source, gaps
        For messages: the name of the data, and why stretches of them are NaN.
    """

    samples: Reals  # (time,)
    start_ns: int
    rate: float  # Hz
    source: str = "memory"  # names the file in messages
    # Why stretches are NaN, where the reader knows: (start_ns, end_ns, reason).
    gaps: tuple[tuple[int, int, str], ...] = ()


@frozen
class Spectrum:
    """A one-sided noise PSD. Bins that are not positive and finite carry no weight.

    Parameters
    ----------
    frequencies
        In Hz, rising, at any spacing.
    values
        In 1/Hz.
    source
        The name of the spectrum in messages.
    """

    frequencies: Reals  # (frequency,), rising, Hz
    values: Reals  # (frequency,), 1/Hz
    source: str = "memory"


@frozen
class Envelope:
    """One detector's calibration error as its file states it. Every array is (frequency,)."""

    frequencies: Reals  # rising, Hz
    amplitude: Reals  # median ratio, near 1
    phase: Reals  # median, radians
    amplitude_std: Reals
    phase_std: Reals
    source: str = "memory"


@frozen
class Gate:
    """A stretch of one detector's data that was removed by inpainting."""

    detector: str
    gps_ns: int  # its centre
    duration: float  # seconds
    loudness: float | None = None  # the glitch's SNR in its loudest octave; None for a manual gate


@frozen
class Event:
    """Everything known about one trigger, by detector. Without strain, the trigger's SNR series are used.

    Parameters
    ----------
    trigger
        The time and the template.
    strain, spectra
        Mappings from a detector to its `Strain` and its `Spectrum`. Spectra that are left out are estimated.
    calibration
        A mapping from a detector to its calibration envelope, as `read_event` reads it.
    """

    trigger: Trigger
    strain: Mapping[str, Strain] = field(default_factory=dict)
    spectra: Mapping[str, Spectrum] = field(default_factory=dict)
    calibration: Mapping[str, Envelope] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # given while reading
    read_seconds: float = 0.0
    as_bayestar: bool = False  # with SNR series, take any approximant, for its amplitude alone
