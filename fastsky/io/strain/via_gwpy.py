"""Any other format that gwpy reads, such as WAV. Loading gwpy takes seconds."""

import warnings
from pathlib import Path

import numpy as np

from fastsky.core.errors import InputError
from fastsky.files.text import one_line
from fastsky.io.strain.channels import channel_detector, file_detector
from fastsky.io.strain.files import named_file
from fastsky.io.strain.pieces import Piece, Request, float_start, strain_axis


def read_with_gwpy(path: Path, request: Request) -> list[Piece]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from gwpy.timeseries import TimeSeries

        try:
            series = TimeSeries.read(str(path))
            start, step = float(series.t0.to_value("s")), float(series.dt.to_value("s"))
        except Exception as error:  # each of gwpy's readers fails in its own way
            raise InputError(
                f"{path} is not .gwf, HDF5 or text, and gwpy cannot read it either ({one_line(error)[:80]}). "
                "Check that it is the file you meant."
            ) from None
    detector = file_detector(channel_detector(str(series.channel or series.name)), path, request)
    if detector is None:
        return []
    named = named_file(path).extent
    if not start and not named:
        raise InputError(f"{path} holds no start time. Name it like H-H1_TAG-GPS-DURATION{path.suffix}.")
    if series.ndim != 1 or series.dtype.kind != "f":
        raise InputError(f"{path} does not hold one channel of floating-point strain. Check the file.")
    axis = strain_axis(named[0] if named and not start else float_start(start, step), step, len(series), path)
    part = axis.within(request.span)
    samples = np.array(series.value[part], float)
    return [Piece(detector, str(path), axis.extent, axis.rate, axis.time(part.start), samples)]
