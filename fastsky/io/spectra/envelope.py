"""Calibration envelopes: frequency, then amplitude and phase at the median, -1 sigma and +1 sigma."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastsky.core.arrays import Reals, median
from fastsky.core.errors import InputError
from fastsky.core.event import Envelope
from fastsky.files.columns import by_frequency, parse_columns
from fastsky.files.paths import PathLike, detectors_in, expand, split_detector
from fastsky.files.text import HDF5_MAGIC, first_bytes, read_text


def read_envelopes(arguments: Sequence[PathLike]) -> dict[str, Envelope]:
    """Envelopes by detector, from [IFO:]PATH arguments."""
    envelopes: dict[str, Envelope] = {}
    for argument in arguments:
        prefix, pattern = split_detector(argument)
        for path in expand(pattern):
            for name, values in _tables(path, prefix).items():
                if envelopes.setdefault(name, _envelope(values, path)).source != str(path):
                    raise InputError(
                        f"{name} has two envelopes, {envelopes[name].source} and {path}. Give only one."
                    )
    return envelopes


def _tables(path: Path, prefix: str | None) -> dict[str, Reals]:
    """A file's rows, by detector. A prefix picks one detector from a file of several."""
    if first_bytes(path, len(HDF5_MAGIC)) == HDF5_MAGIC:
        from fastsky.io.spectra.hdf5 import hdf5_envelopes

        tables = hdf5_envelopes(path, prefix)
        if not tables:
            raise InputError(
                f"{path} holds no {prefix or 'calibration'} envelope. In HDF5 they are read from PESummary's "
                "priors/calibration."
            )
        return tables
    names = [prefix] if prefix else detectors_in(path.name)
    if len(names) != 1:
        raise InputError(f"{path} does not say which detector it is for. Write --calibration IFO:{path}.")
    return {names[0]: parse_columns(read_text(path), path).values}


def _envelope(values: Reals, path: Path) -> Envelope:
    if values.shape[1] != 7:
        raise InputError(
            f"{path} has {values.shape[1]} columns. A calibration envelope has 7: frequency, then amplitude "
            "and phase at the median, at -1 sigma and at +1 sigma."
        )
    values = by_frequency(values, path)
    values = values[values[:, 0] > 0]  # curves are drawn in log frequency
    if len(values) < 2 or not np.isfinite(values).all():
        raise InputError(f"{path} needs two or more rows above 0 Hz, with every value finite. Mend its rows.")
    frequencies, amplitude, phase, low_amplitude, low_phase, high_amplitude, high_phase = values.T.copy()
    if not (amplitude > 0).all() or not 0.5 < median(amplitude) < 2:
        raise InputError(
            f"{path}: the second column must be an amplitude ratio near 1, not an error or a percentage."
        )
    # Single rows may cross by rounding. Most rows crossing means that the columns are in another order.
    for low, middle, high in ((low_amplitude, amplitude, high_amplitude), (low_phase, phase, high_phase)):
        if np.mean((np.minimum(low, high) <= middle) & (middle <= np.maximum(low, high))) < 0.5:
            raise InputError(
                f"{path}: the medians lie outside their bounds. Order the columns as frequency, then "
                "amplitude and phase at the median, at -1 sigma and at +1 sigma."
            )
    phase_std = np.abs(high_phase - low_phase) / 2
    if median(phase_std) > 0.5:
        raise InputError(
            f"{path}: the phases are uncertain by over 0.5 radians. If they are degrees, convert them."
        )
    return Envelope(
        frequencies, amplitude, phase, np.abs(high_amplitude - low_amplitude) / 2, phase_std, str(path)
    )
