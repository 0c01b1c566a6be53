"""The config of `fastsky simulate`: one source in one network."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Template
from fastsky.core.gps import is_gps
from fastsky.files.config import find_config, from_table, read_toml, suggestion
from fastsky.files.paths import PathLike
from fastsky.simulation.glitches import Transient
from fastsky.simulation.injection import DEFAULT_GPS_NS, Truth, simulate
from fastsky.simulation.population import Observatories
from fastsky.simulation.signal import Source

FORMAT_VERSION = 1
T = TypeVar("T")


def read_config(kind: type[T], name: PathLike, folder: str, /, **defaults: Any) -> T:
    """A shipped config from configs/`folder`, or a TOML file, as this dataclass."""
    path = find_config(name, folder)
    table = read_toml(path)
    version = table.pop("format_version", FORMAT_VERSION)
    if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise InputError(
            f"{path} has format_version {version!r}, and this fastsky reads {FORMAT_VERSION}. Upgrade it."
        )
    return from_table(kind, defaults | table, str(path))


def check_seed(seed: int) -> None:
    if not 0 <= seed < 2**32:
        raise InputError(f"seed = {seed} must lie between 0 and 2^32 - 1.")


@dataclass(frozen=True)
class Scene:
    template: Template
    source: dict[str, float] = field(default_factory=dict)  # fields of Source; the seed draws the rest
    network: Observatories = field(default_factory=Observatories)
    snr: float | None = None  # optimal, of the network; it sets the distance
    seed: int = 0
    gps_time: float = DEFAULT_GPS_NS / NANOSECONDS  # of the trigger
    duration: int | None = None  # seconds of strain
    zero_noise: bool = False
    glitches: tuple[Transient, ...] = ()

    def __post_init__(self) -> None:
        check_seed(self.seed)
        known = [each.name for each in fields(Source)]
        for key in self.source:
            if key not in known:
                raise InputError(f"unknown key {key!r} in [source]. {suggestion(key, known)}")
        if not (1e8 < self.gps_time < 1e10 and is_gps(int(self.gps_time + 4) * NANOSECONDS)):
            raise InputError(f"gps_time = {self.gps_time} must lie between 1e8 and 2.1e9 seconds.")
        if not abs(self.source.get("time", 0)) <= 1:
            raise InputError("The source's time counts from gps_time, and must be within 1 s of it.")

    def simulate(self) -> tuple[Event, Truth]:
        network = self.network
        errors = network.calibration_errors(
            np.random.default_rng([self.seed, 1]), network.detectors, self.template
        )
        event, truth = simulate(
            self.template,
            network.detectors,
            snr=self.snr,
            seed=self.seed,
            rate=network.sample_rate,
            noise_curve=network.curves,
            zero_noise=self.zero_noise,
            calibration=errors,
            gps_ns=round(self.gps_time * 1e6) * 1000,
            duration=self.duration,
            **self.source,
        )
        for number, glitch in enumerate(self.glitches):
            event = glitch.added_to(event, np.random.default_rng([self.seed, 2, number]))
        return event, truth


def load_scene(name: PathLike) -> Scene:
    return read_config(Scene, name, "simulations")
