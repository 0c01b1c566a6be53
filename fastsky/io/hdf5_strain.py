"""Strain in HDF5, as GWOSC, gwpy and PyCBC write it. Only the span asked for is read."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastsky.errors import InputError
from fastsky.io.pieces import (
    Axis,
    Piece,
    Request,
    Stretch,
    check_size,
    choose_channels,
    file_detector,
    float_start,
    strain_axis,
)
from fastsky.io.quality import (
    GWOSC_INJECTION_BITS,
    GWOSC_QUALITY_BITS,
    channel_flags,
    flag_channels,
    mask_flags,
)
from fastsky.io.text import one_line

_TIME_ATTRIBUTES = (("Xstart", "Xspacing"), ("x0", "dx"), ("start_time", "delta_t"))  # GWOSC, gwpy, PyCBC
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_MASKS = (
    ("quality/simple/DQmask", "quality/simple/DQShortnames", GWOSC_QUALITY_BITS),
    ("quality/injections/Injmask", "quality/injections/InjShortnames", GWOSC_INJECTION_BITS),
)


def read_hdf5(path: Path, request: Request) -> list[Piece]:
    try:
        # Locks fail on some shared disks, and we only read.
        with h5py.File(path, "r", locking=False) as file:
            return (
                _read_gwosc(file, path, request)
                if "strain/Strain" in file
                else _read_named(file, path, request)
            )
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path} is a damaged or unfinished HDF5 file ({one_line(error)}). Copy it again."
        ) from None


def _read_gwosc(file: h5py.File, path: Path, request: Request) -> list[Piece]:
    stated = _text(file["meta/Detector"][()]) if "meta/Detector" in file else None
    detector = file_detector(stated, path, request)
    if detector is None:
        return []
    strain = file["strain/Strain"]
    vetoes: list[Stretch] = []
    injections: list[Stretch] = []
    for mask, names, usual in _MASKS:
        if request.check_quality and mask in file:
            bits = [_text(name) for name in file[names][:32]] if names in file else usual
            timed = file[mask] if _timing(file[mask]) else None
            start, step = _timing(timed or strain) or (0, 1.0)
            found = mask_flags(
                bits, *_cut(file[mask], Axis(start, 1 / step if timed else 1.0, len(file[mask])), request)
            )
            vetoes, injections = vetoes + found[0], injections + found[1]
    return [_piece(strain, detector, path, request, vetoes, injections)]


def _read_named(file: h5py.File, path: Path, request: Request) -> list[Piece]:
    datasets: dict[str, h5py.Dataset] = {}

    def note(place: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and _timing(item):
            labels = [_text(item.attrs.get(key, "")) for key in ("channel", "name")] + [place]
            label = next((text for text in labels if text[2:3] == ":"), place)
            datasets[place if label in datasets else label] = item

    file.visititems(note)
    if not datasets:
        raise InputError(f"{path} holds no time series. Give strain as GWOSC or gwpy writes it.")
    pieces = []
    for detector, channel in choose_channels(list(datasets), path, request).items():
        vetoes: list[Stretch] = []
        injections: list[Stretch] = []
        for name in flag_channels(list(datasets), channel) if request.check_quality else ():
            start, step = _timing(datasets[name]) or (0, 1.0)
            found = channel_flags(
                name, *_cut(datasets[name], Axis(start, 1 / step, len(datasets[name])), request)
            )
            vetoes, injections = vetoes + found[0], injections + found[1]
        pieces.append(_piece(datasets[channel], detector, path, request, vetoes, injections))
    return pieces


def _piece(
    dataset: h5py.Dataset,
    detector: str,
    path: Path,
    request: Request,
    vetoes: list[Stretch],
    injections: list[Stretch],
) -> Piece:
    timing = _timing(dataset)
    if timing is None or dataset.ndim != 1 or dataset.dtype.kind != "f":
        raise InputError(
            f"{path}: {dataset.name!r} is not a real time series with a start and a step. Check the file."
        )
    axis = strain_axis(*timing, len(dataset), path)
    samples, part = _cut(dataset, axis, request)
    return Piece(
        detector,
        str(path),
        axis.extent,
        axis.rate,
        part.start_ns,
        samples.astype(float, copy=False),
        vetoes,
        injections,
    )


def _cut(dataset: h5py.Dataset, axis: Axis, request: Request) -> tuple[Any, Axis]:
    part = axis.within(request.span)
    check_size(part.stop - part.start, dataset.file.filename)
    return dataset[part], Axis(axis.time(part.start), axis.rate, part.stop - part.start)


def _timing(dataset: h5py.Dataset) -> tuple[int, float] | None:
    """A time series' start in nanoseconds and its step in seconds."""
    attributes = dataset.attrs
    for start_key, step_key in _TIME_ATTRIBUTES:
        if start_key in attributes and step_key in attributes:
            unit = _SECONDS.get(_text(attributes.get("xunit", "s")))
            step = float(np.asarray(attributes[step_key]).item()) * (unit or 0)
            if unit and 0 < step < np.inf:
                return float_start(float(np.asarray(attributes[start_key]).item()) * unit, step), step
    return None


def _text(value: Any) -> str:
    value = np.asarray(value).item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
