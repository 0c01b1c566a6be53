"""The sources that ligo.skymap takes besides XML: SQLite databases, PyCBC's files, and events in memory."""

import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import lal
import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.event import INTRINSIC_NAMES, NANOSECONDS, TIDAL_NAMES, Single, Spectrum, Trigger
from fastsky.files.paths import PathLike, detector_name
from fastsky.files.text import one_line
from fastsky.io.triggers.base import Overrides, TriggerFile, checked_time, make_template
from fastsky.io.triggers.coinc import CoincFile
from fastsky.io.triggers.database import read_database
from fastsky.io.triggers.inspiral import trigger_time
from fastsky.io.triggers.pycbc import ADVICE, PycbcEvents


def open_events(kind: str, paths: Sequence[PathLike], sample: str) -> TriggerFile:
    """`kind` is sqlite or hdf. `sample` is the group of PyCBC's coincs."""
    if kind == "sqlite":
        return CoincFile(read_database(paths[0]))
    with _explained(f"{paths[0]} or a file given with it is not as PyCBC writes them", ADVICE):
        found = _PycbcSearch(PycbcEvents(paths, sample))
    if not found.ids:
        raise InputError(f"{found.name} holds no coinc. {ADVICE}")
    return found


class SkymapEvents(TriggerFile):
    """ligo.skymap's events by ID. Their phases are in our convention already."""

    def __init__(self, events: Mapping[Any, Any], name: str) -> None:
        self.name = name
        self._events = events
        self._keys = {str(key): key for key in events}
        self.ids = list(self._keys)

    def spectra(self, key: str) -> dict[str, Spectrum]:
        spectra = {}
        for name, single in self._singles(key).items():
            # The readers have several ways to say that there is none.
            with self._reading(key), suppress(AttributeError, KeyError, ValueError, OSError):
                psd = single.psd
                frequencies = psd.f0 + psd.deltaF * np.arange(psd.data.length)
                spectra[name] = Spectrum(frequencies, np.array(psd.data.data, float), self.name)
        return spectra

    def offsets(self, key: str) -> dict[str, int]:
        with self._reading(key):
            offsets = {name: _offset(single) for name, single in self._singles(key).items()}
        return offsets if any(offsets.values()) else {}

    def _build(self, key: str, template: Overrides) -> Trigger:
        where = self._where(key)
        with self._reading(key):
            singles = {name: _single(one, f"{where}, {name}") for name, one in self._singles(key).items()}
            given = self._events[self._keys[key]].template_args
            names = {name: name for name in (*INTRINSIC_NAMES, *TIDAL_NAMES, "f_ref")} | {"f_final": "f_high"}
            values = {ours: value for name, ours in names.items() if (value := _number(given.get(name)))}
        return Trigger(
            trigger_time(singles, where), make_template(values, template, where), key or None, singles
        )

    def _singles(self, key: str) -> dict[str, Any]:
        with self._reading(key):
            singles = self._events[self._keys[key]].singles
            named = {detector_name(str(single.detector), self._where(key)): single for single in singles}
        if len(named) < len(singles):
            raise InputError(
                f"{self._where(key)} has two triggers from one detector. A coinc has one of each."
            )
        return named

    def _where(self, key: str) -> str:
        return f"{self.name}, coinc {key}" if len(self) > 1 else self.name

    def _reading(self, key: str) -> Any:
        return _explained(
            f"{self._where(key)} cannot be read", "Check that its files are whole and belong together."
        )


class _PycbcSearch(SkymapEvents):
    def __init__(self, events: PycbcEvents) -> None:
        super().__init__(events, events.name)
        self._spectrum = events.spectrum

    def spectra(self, key: str) -> dict[str, Spectrum]:
        with self._reading(key):
            found = {
                name: self._spectrum(name, each.zerolag_time) for name, each in self._singles(key).items()
            }
        return {name: spectrum for name, spectrum in found.items() if spectrum}


@contextmanager
def _explained(failure: str, advice: str) -> Iterator[None]:
    """Keep the readers' remarks off standard error, and turn their failures into one line."""
    theirs = logging.getLogger("BAYESTAR")
    level = theirs.level
    theirs.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # each reader fails in its own way
        raise InputError(f"{failure} ({one_line(error)}). {advice}") from None
    finally:
        theirs.setLevel(level)


def _single(given: Any, where: str) -> Single:
    time = None if given.time is None else checked_time(_nanoseconds(given.time), where)
    single = Single(time, _number(given.snr), _number(given.phase))
    if (series := given.snr_series) is None:
        return single
    start, offset = series.epoch.ns(), _offset(given)
    # A reader may have slid the trigger's time and not its series.
    if time is not None and abs(start + offset - time) < abs(start - time):
        start += offset
    return replace(
        single,
        series=np.array(series.data.data, complex),
        series_start_ns=checked_time(start, where),
        series_step=series.deltaT,
    )


def _offset(single: Any) -> int:
    """To the microsecond, since both times are floats."""
    times = single.time, single.zerolag_time
    return 0 if None in times else round(_nanoseconds(times[0]) - _nanoseconds(times[1]), -3)


def _nanoseconds(time: Any) -> int:
    if hasattr(time, "gpsSeconds"):
        return int(time.gpsSeconds * NANOSECONDS + time.gpsNanoSeconds)
    return int(lal.LIGOTimeGPS(float(time)).ns())


def _number(value: Any) -> float | None:
    return None if value is None or math.isnan(value) else float(value)
