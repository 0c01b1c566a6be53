"""Strain in HDF5, as GWOSC, gwpy and PyCBC write it. Only the span asked for is read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastsky.core.errors import InputError
from fastsky.files.text import one_line
from fastsky.io.strain.channels import channel_detector, channels_by_detector, choose_channel, file_detector
from fastsky.io.strain.pieces import (
    Axis,
    DamagedFileError,
    Flags,
    Piece,
    Request,
    check_size,
    float_start,
    strain_axis,
)
from fastsky.io.strain.quality import (
    GWOSC_INJECTION_BITS,
    GWOSC_QUALITY_BITS,
    channel_flags,
    flag_channels,
    mask_flags,
)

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
        raise DamagedFileError(
            path, f"{path} is a damaged or unfinished HDF5 file ({one_line(error)}). Copy it again."
        ) from None


def _read_gwosc(file: h5py.File, path: Path, request: Request) -> list[Piece]:
    stated = _text(file["meta/Detector"][()]) if "meta/Detector" in file else None
    detector = file_detector(stated, path, request)
    if detector is None:
        return []
    piece = _piece(file["strain/Strain"], detector, path, request)
    flags = Flags()
    for place, names, usual in _MASKS:
        if request.check_quality and place in file:
            mask = file[place]
            bits = [_text(name) for name in file[names][:32]] if names in file else usual
            flags += mask_flags(bits, *_cut(mask, _timing(mask) or (piece.extent[0], 1.0), request))
    return [replace(piece, flags=flags)]


def _read_named(file: h5py.File, path: Path, request: Request) -> list[Piece]:
    found: dict[str, tuple[h5py.Dataset, tuple[int, float]]] = {}

    def note(place: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and (timing := _timing(item)):
            labels = [_text(item.attrs.get(key, "")) for key in ("channel", "name")] + [place]
            label = next((text for text in labels if channel_detector(text) or text[2:3] == ":"), place)
            found[f"{label[:2]}:{place}" if label in found else label] = item, timing

    file.visititems(note)
    if not found:
        raise InputError(f"{path} holds no time series. Give strain as GWOSC or gwpy writes it.")
    pieces = []
    for detector, own in channels_by_detector(list(found), path, request).items():
        channel = choose_channel(detector, own, path, request)
        flags = Flags()
        for name in flag_channels(list(found), channel) if request.check_quality else ():
            flags += channel_flags(name, *_cut(*found[name], request))
        pieces.append(replace(_piece(found[channel][0], detector, path, request), flags=flags))
    return pieces


def _piece(dataset: h5py.Dataset, detector: str, path: Path, request: Request) -> Piece:
    timing = _timing(dataset)
    if timing is None or getattr(dataset, "ndim", 0) != 1 or dataset.dtype.kind != "f":
        raise InputError(f"{path}: {dataset.name!r} is not a real time series with a start and a step.")
    axis = strain_axis(*timing, len(dataset), path)
    part = axis.within(request.span)
    check_size(part.stop - part.start, path)
    samples = dataset[part].astype(float, copy=False)
    return Piece(detector, str(path), axis.extent, axis.rate, axis.time(part.start), samples)


def _cut(dataset: h5py.Dataset, timing: tuple[int, float], request: Request) -> tuple[Any, Axis]:
    """The flags within the span."""
    axis = Axis(timing[0], 1 / timing[1], len(dataset))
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
