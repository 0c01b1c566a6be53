"""The HDF5 files of a PyCBC offline search: coincs, the bank, and each detector's triggers and PSDs.

Coinc files have had two layouts. Today's has `foreground/H1/trigger_id`, which is -1 where H1 is not in the
coinc. The older one, for two detectors, has `foreground/trigger_id1` and the attribute `detector_1`.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.event import INTRINSIC_NAMES, TIDAL_NAMES, Spectrum
from fastsky.files.paths import PathLike, stamp
from fastsky.files.text import HDF5_MAGIC, first_bytes, one_line, reading

ADVICE = "Give PyCBC's coinc, bank, trigger and PSD files together, as in 'run/*.hdf'."
_TEMPLATE_KEYS = (*INTRINSIC_NAMES, *TIDAL_NAMES, "f_ref", "f_final")


def _open(path: PathLike) -> Any:
    import h5py

    with reading(path):
        os.stat(path)  # noqa: PTH116
    try:
        with suppress(OSError):
            return h5py.File(path, "r", locking=False)  # locks fail on some shared disks, and we only read
        return h5py.File(path, "r")  # as it must be, if the calling program has it open
    except OSError as error:
        raise InputError(f"{path} is damaged, or is no HDF5 file ({one_line(error)}). {ADVICE}") from None


def _groups(file: Any, holding: str) -> dict[str, Any]:
    return {name: group for name, group in file.items() if hasattr(group, "keys") and holding in group}


def _kind(file: Any) -> str | None:
    for kind, holding in (("triggers", "coa_phase"), ("coincs", "template_id"), ("psds", "start_time")):
        if _groups(file, holding):
            return kind
    return "bank" if "mass1" in file and "mass2" in file else None


@lru_cache(maxsize=4096)
def _kind_at(path: str, _stamp: str) -> str | None:
    with suppress(InputError, OSError, KeyError, RuntimeError):
        if os.path.isfile(path) and first_bytes(path, len(HDF5_MAGIC)) == HDF5_MAGIC:  # noqa: PTH113
            with _open(path) as file:
                return _kind(file)
    return None


def pycbc_searches(paths: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Each coinc file among these, with the files that go with it. Files of other kinds are passed over."""
    kinds = {path: _kind_at(path, stamp(path)) for path in paths}
    others = tuple(path for path, kind in kinds.items() if kind not in (None, "coincs"))
    return {path: others for path, kind in kinds.items() if kind == "coincs"}


class PycbcEvents(Mapping[int, Any]):
    """The coincs of one group, by row, in the shape of ligo.skymap's events."""

    def __init__(self, paths: Sequence[PathLike], sample: str) -> None:
        files: dict[str | None, list[Any]] = {
            kind: [] for kind in ("coincs", "bank", "triggers", "psds", None)
        }
        for file in map(_open, paths):
            files[_kind(file)].append(file)
        for file in files[None]:
            raise InputError(f"{file.filename} is an HDF5 file that gives no triggers. {ADVICE}")
        for kind, what in (("coincs", "coinc"), ("bank", "template bank")):
            if len(files[kind]) != 1:
                given = ", ".join(map(str, paths[:3])) + ", ..." * (len(paths) > 3)
                raise InputError(
                    f"There are {len(files[kind])} {what} files in {given}, and not one. {ADVICE}"
                )
        (self._file,), (self._bank,) = files["coincs"], files["bank"]
        self.name = self._file.filename
        if sample not in (samples := _groups(self._file, "template_id")):
            raise InputError(f"{self.name} gives no triggers named {sample}. It has {', '.join(samples)}.")
        self._coincs = samples[sample]
        self._rows = {
            name: group["trigger_id"] for name, group in _groups(self._coincs, "trigger_id").items()
        }
        self._old_layout = not self._rows
        for number in (1, 2) if self._old_layout else ():
            name = self._file.attrs[f"detector_{number}"]
            name = name.decode() if isinstance(name, bytes) else name
            self._rows[name] = self._coincs[f"trigger_id{number}"]
        self._triggers = {
            ifo: each for file in files["triggers"] for ifo, each in _groups(file, "snr").items()
        }
        self._psds = [pair for file in files["psds"] for pair in _groups(file, "psds").items()]

    def __len__(self) -> int:
        return len(self._coincs["template_id"])

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __getitem__(self, row: int) -> Any:
        places = {name: place for name, rows in self._rows.items() if (place := int(rows[row])) >= 0}
        for name in sorted(places.keys() - self._triggers.keys()):
            raise InputError(
                f"{self.name} has a coinc in {name}, but no file holds {name}'s triggers. {ADVICE}"
            )
        times = {name: float(self._triggers[name]["end_time"][place]) for name, place in places.items()}
        shifts, template = self._shifts(row, times), self._coincs["template_id"][row]
        return SimpleNamespace(
            template_args={key: self._bank[key][template] for key in _TEMPLATE_KEYS if key in self._bank},
            singles=[
                SimpleNamespace(
                    detector=name,
                    snr=self._triggers[name]["snr"][place],
                    phase=self._triggers[name]["coa_phase"][place],
                    time=times[name] + shifts[name],
                    zerolag_time=times[name],
                    snr_series=None,
                )
                for name, place in places.items()
            ],
        )

    def spectrum(self, detector: str, time: float) -> Spectrum | None:
        """That of the segment which holds this time."""
        for group in (group for name, group in self._psds if name == detector):
            for index in np.flatnonzero((group["start_time"][:] <= time) & (time < group["end_time"][:]))[:1]:
                psd, attributes = group["psds"][str(index)], group.file.attrs
                step = float(psd.attrs["delta_f"])
                first = int(attributes["low_frequency_cutoff"] / step)
                values = np.asarray(psd[first:], float) / float(attributes["dynamic_range_factor"]) ** 2
                return Spectrum(step * np.arange(first, len(psd)), values, self.name)
        return None

    def _shifts(self, row: int, times: dict[str, float]) -> dict[str, float]:
        """The seconds by which a time slide moved each detector's trigger."""
        step = float(self._file.attrs.get("timeslide_interval", 0))
        slide = int(self._coincs["timeslide_id"][row]) if step and "timeslide_id" in self._coincs else 0
        if self._old_layout:  # it does not say which was moved, so each takes half, as in BAYESTAR
            return dict(zip(times, (-slide * step / 2, slide * step / 2), strict=True))
        fixed = times.get(str(self._file.attrs.get("fixed")), [*times.values()][-1])
        return {name: step * round((fixed - time) / step) if slide else 0.0 for name, time in times.items()}
