"""Spectra in HDF5, as PESummary, gwpy and PyCBC write them, and PESummary's calibration envelopes."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.core.gps import rough_gps
from fastsky.core.notices import warn
from fastsky.files.columns import by_frequency
from fastsky.files.paths import detector_in_word, detectors_in
from fastsky.files.text import Content, Source, one_line

BIN_LIMIT = 2**24
_PYCBC_SCALE = 2.0**69  # by which PyCBC multiplies strain, to hold it in single precision
_HERTZ = {"Hz": 1.0, "1 / s": 1.0, "kHz": 1e3, "mHz": 1e-3}
Curve = tuple[Reals, Reals]  # frequencies in Hz, and values


def hdf5_curves(path: Source, gps_ns: int | None) -> dict[str, Curve]:
    """By detector, or by "" for one that names none. `gps_ns` picks among PyCBC's segments."""
    places: dict[str, list[h5py.Dataset]] = defaultdict(list)

    def note(place: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and _is_spectrum(item):
            labels = [
                *(_text(item.attrs.get(key, "")) for key in ("channel", "name")),
                *place.split("/")[::-1],
            ]
            places[next((names[0] for text in labels if (names := detectors_in(text))), "")].append(item)

    with _opened(path) as file:
        file.visititems(note)
        return {name: _chosen(name, datasets, path, gps_ns) for name, datasets in places.items()}


def hdf5_envelopes(path: Source, only: str | None) -> dict[str, Reals]:
    """Each detector's rows, from the first analysis that has them."""
    tables: dict[str, Reals] = {}

    def note(place: str, item: Any) -> None:
        group, _, label = place.rpartition("/")
        if not (
            isinstance(item, h5py.Dataset)
            and re.search(r"(^|/)(priors/calibration|calibration_envelope)$", group)
        ):
            return
        if (
            (name := detector_in_word(label))
            and only in (None, name)
            and item.shape
            and item.size <= BIN_LIMIT
        ):
            values = item[()]
            values = np.array(values.tolist() if values.dtype.names else values, float, ndmin=2)
            if not np.array_equal(tables.setdefault(name, values), values, equal_nan=True):
                warn(
                    "several-spectra",
                    f"{path}: the analyses' {name} envelopes differ, and the first is used.",
                )

    with _opened(path) as file:
        file.visititems(note)
    return tables


@contextmanager
def _opened(path: Source) -> Iterator[h5py.File]:
    try:
        with h5py.File(
            io.BytesIO(path.data) if isinstance(path, Content) else path, "r", locking=False
        ) as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path} is a damaged or unfinished HDF5 file ({one_line(error)}). Copy it again."
        ) from None


def _is_spectrum(dataset: h5py.Dataset) -> bool:
    if dataset.dtype.kind != "f" or not dataset.shape:
        return False
    if dataset.ndim == 2:
        return dataset.shape[1] == 2 and dataset.parent.name.endswith("/psds")
    return dataset.ndim == 1 and (
        "delta_f" in dataset.attrs or _text(dataset.attrs.get("xunit", "")) in _HERTZ
    )


def _chosen(name: str, datasets: list[h5py.Dataset], path: Source, gps_ns: int | None) -> Curve:
    first = datasets[0]
    owner = first.parent.parent
    if len(datasets) > 1 and "start_time" in owner and gps_ns is not None:
        time = gps_ns / NANOSECONDS
        holding = np.flatnonzero((owner["start_time"][()] <= time) & (time < owner["end_time"][()]))
        if not len(holding):
            raise InputError(f"{path} has no {name} spectrum for GPS {rough_gps(gps_ns)}. Give another file.")
        return _curve(first.parent[str(holding[0])], path)
    curve = _curve(first, path)
    if not all(np.array_equal(_curve(other, path), curve, equal_nan=True) for other in datasets[1:]):
        if first.ndim == 1:
            raise InputError(
                f"{path} holds {len(datasets)} different {name or 'unnamed'} spectra. Save one apart."
            )
        # PESummary's are for one event, from several analyses.
        warn(
            "several-spectra", f"{path}: the analyses' {name} spectra differ, and {first.name[:80]} is used."
        )
    return curve


def _curve(dataset: h5py.Dataset, path: Source) -> Curve:
    if not 2 <= len(dataset) <= BIN_LIMIT:
        raise InputError(f"{path} has a spectrum of {len(dataset):,} bins. It needs 2 to {BIN_LIMIT:,}.")
    values, attributes = dataset[()].astype(float), dataset.attrs
    if values.ndim == 2:
        frequencies, values = values.T
    elif "delta_f" in attributes:
        frequencies = float(attributes["delta_f"]) * np.arange(len(values))
        values[frequencies < dataset.file.attrs.get("low_frequency_cutoff", 0)] = np.inf
        usable = values[(values > 0) & (values < np.inf)]
        # Not every tool of PyCBC's says that it scaled the strain, but no PSD or ASD is anywhere near this.
        scale = _PYCBC_SCALE if len(usable) and np.median(usable) > 1e-12 else 1.0
        values /= float(dataset.file.attrs.get("dynamic_range_factor", scale)) ** 2
    elif "dx" in attributes:
        frequencies = float(attributes.get("x0", 0)) + float(attributes["dx"]) * np.arange(len(values))
    else:
        frequencies = np.asarray(attributes["xindex"], float)
    hertz = _HERTZ.get(_text(attributes.get("xunit", "")), 1.0)
    frequencies, values = by_frequency(np.column_stack([hertz * frequencies, values]), path).T.copy()
    return frequencies, values


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
