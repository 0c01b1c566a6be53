"""What a replay is made of: endless simulated strain, a folder of one-second frames, and a watcher on it."""

import json
import math
import os
import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.harness import BIN
from fastsky.core.event import NANOSECONDS, Event, Strain, Template, Trigger
from fastsky.core.gps import format_gps
from fastsky.simulation import noise
from fastsky.simulation.coinc import write_coinc
from fastsky.simulation.files import STRAIN_WRITERS
from fastsky.simulation.injection import Truth, simulate

RATE = 4096
EPOCH = 1_400_000_000
CURVES = {"H1": noise.DEFAULT_CURVE, "L1": noise.DEFAULT_CURVE, "V1": "AdVDesignSensitivityP1200087"}
_HOP = 16  # seconds between the starts of the pieces of noise, which overlap by half


class Sky:
    """Stationary noise in three detectors, to which signals can be added. Seconds count from EPOCH."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.spectra = {name: noise.noise_curve(curve, RATE) for name, curve in CURVES.items()}
        self._seconds: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(RATE))
        self._noisy_until = -_HOP

    def second(self, name: str, second: int) -> np.ndarray:
        count = 2 * _HOP * RATE
        while self._noisy_until <= second:
            fade = np.sin(np.pi * np.arange(count) / count)  # its squares add up to 1
            for each, spectrum in self.spectra.items():
                self._add(
                    each, self._noisy_until, fade * noise.gaussian_noise(spectrum, count, RATE, self.rng)
                )
            self._noisy_until += _HOP
        return self._seconds[name, second]

    def forget(self, before: int) -> None:
        for key in [key for key in self._seconds if key[1] < before]:
            del self._seconds[key]

    def template(self, neutron_stars: bool) -> Template:
        if neutron_stars:
            return Template(*self.rng.uniform(1.3, 1.7, 2).tolist(), f_low=30.0)
        spin1z, spin2z = self.rng.uniform(-0.5, 0.5, 2).tolist()
        return Template(*self.rng.uniform(12, 50, 2).tolist(), spin1z=spin1z, spin2z=spin2z)

    def inject(self, template: Template, merger: float, snr: float) -> tuple[Trigger, Truth]:
        event, truth = simulate(
            template,
            tuple(CURVES),
            snr=snr,
            seed=int(self.rng.integers(2**31)),
            rate=RATE,
            noise_curve=CURVES,
            zero_noise=True,
            gps_ns=EPOCH * NANOSECONDS + round(merger * NANOSECONDS),
        )
        for name, strain in event.strain.items():
            self._add(name, strain.start_ns // NANOSECONDS - EPOCH, strain.samples)
        return event.trigger, truth

    def event(self, trigger: Trigger) -> Event:
        """The 16 s that a search would filter."""
        first = trigger.gps_ns // NANOSECONDS - EPOCH - 12
        strain = {
            name: Strain(
                np.concatenate([self.second(name, first + step) for step in range(16)]),
                (EPOCH + first) * NANOSECONDS,
                RATE,
            )
            for name in CURVES
        }
        return Event(trigger, strain, self.spectra)

    def write_spectra(self, folder: Path) -> list[str]:
        for name, spectrum in self.spectra.items():
            np.savetxt(
                folder / f"{name}-psd.txt", np.column_stack([spectrum.frequencies, spectrum.values])[1::2]
            )
        return [f"--psd={name}:{folder / name}-psd.txt" for name in self.spectra]

    def _add(self, name: str, first: int, samples: np.ndarray) -> None:
        for step, part in enumerate(samples.reshape(-1, RATE)):
            self._seconds[name, first + step] += part


class Stage:
    """The folders of one replay, and its watcher."""

    def __init__(self, root: Path, flags: Sequence[str], later: Sequence[str] = ()) -> None:
        """Every batch gets `flags`, and only the watcher those in `later`."""
        self.root, self.frames, self.incoming, self.maps = (
            root,
            root / "frames",
            root / "incoming",
            root / "maps",
        )
        for folder in (self.frames, self.incoming):
            folder.mkdir(parents=True)
        self.batch = [str(BIN / "fastsky"), "batch", str(self.incoming), f"--strain={self.frames}", *flags]
        self.batch += ["-o", str(self.maps)]
        self.watch = ["--watch", "--first-look", *later]
        self.printed: dict[str, float] = {}  # when each map's path first was
        self.environment = dict(os.environ)  # the watcher's
        self.watcher: subprocess.Popen[str] | None = None

    def start(self) -> None:
        self.stop()  # in a short replay, two restarts can overlap
        with (self.root / "watcher.log").open("a") as log:
            command = [*self.batch, *self.watch]
            self.watcher = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=log, text=True, env=self.environment
            )
        threading.Thread(target=self._listen, args=(self.watcher,), daemon=True).start()

    def stop(self) -> None:
        if self.watcher:
            self.watcher.terminate()
            self.watcher.wait()

    def wait_for(self, name: str) -> None:
        """Until a path is printed, or the table is there."""
        deadline = time.monotonic() + 120
        while name not in self.printed and not (name == "table.csv" and (self.maps / name).exists()):
            if time.monotonic() > deadline or not self.watcher or self.watcher.poll() is not None:
                raise SystemExit(f"No {name} came:\n{(self.root / 'watcher.log').read_text()[-2000:]}")
            time.sleep(0.02)

    def _listen(self, watcher: "subprocess.Popen[str]") -> None:
        for line in watcher.stdout or ():
            self.printed.setdefault(Path(line.strip()).name, time.monotonic())

    def frame(self, name: str, gps: int, samples: np.ndarray) -> tuple[Path, bytes]:
        """A frame's path and content. It is not written yet."""
        draft = self.root / "draft.gwf"
        STRAIN_WRITERS["gwf"](name, Strain(samples, gps * NANOSECONDS, len(samples)), draft)
        return self.frames / f"{name[0]}-{name}_llhoft-{gps}-1.gwf", draft.read_bytes()

    def put(self, path: Path, content: bytes) -> float:
        """Make a file appear whole, and return when it did."""
        (self.root / "draft").write_bytes(content)
        (self.root / "draft").replace(path)
        return time.monotonic()

    def expire(self, gps: int) -> None:
        for name in CURVES:
            (self.frames / f"{name[0]}-{name}_llhoft-{gps}-1.gwf").unlink(missing_ok=True)

    def trigger(self, name: str, trigger: Trigger) -> float:
        values = json.dumps({key: value for key, value in asdict(trigger.template).items() if value})
        text = f'{{"gps_time": {format_gps(trigger.gps_ns)}, "id": "{trigger.id or name}", {values[1:]}'
        return self.put(self.incoming / f"{name}.json", text.encode())

    def coinc(self, name: str, event: Event) -> float:
        write_coinc(event, self.root / "coinc")
        return self.put(self.incoming / f"{name}.xml.gz", (self.root / "coinc").read_bytes())


def last_second(span: tuple[int, int]) -> int:
    """The GPS start of the last one-second frame that a span touches."""
    return math.ceil(span[1] / NANOSECONDS) - 1


def map_names(name: str) -> Mapping[str, str]:
    return {"first": f"{name}.first.multiorder.fits", "usual": f"{name}.multiorder.fits"}


def spread(values: Sequence[float]) -> str:
    return f"{np.median(values):.3f} / {max(values):.3f}" if len(values) else ""
