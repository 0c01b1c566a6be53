"""Strain as text: GWOSC's one column under a header, or two columns of GPS time and strain."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.gps import parse_gps
from fastsky.files.columns import is_row, parse_columns
from fastsky.files.paths import detectors_in
from fastsky.files.text import MEBIBYTE, plain, read_text, stream_lines
from fastsky.io.strain.channels import file_detector
from fastsky.io.strain.pieces import Axis, Piece, Request, check_size, float_start, strain_axis

GWOSC_LIMIT = 4096 * MEBIBYTE  # unpacked; the file is streamed
COLUMNS_LIMIT = 256 * MEBIBYTE
_WORTH_COUNTING = 2**21  # samples past the span: up to so many are read on, to check the header's count
_TIME_TOLERANCE = 2e-6  # seconds: times written to the microsecond will do


def read_text_strain(path: Path, request: Request) -> list[Piece]:
    batches = stream_lines(path, GWOSC_LIMIT)
    lines = next(batches)
    first = next((place for place, line in enumerate(lines[:100]) if is_row(line)), None)
    if first is None:
        raise InputError(
            f"{path} holds no strain. Give .gwf, HDF5, a cache, or text with one sample per line."
        )
    header = re.sub(r'[\s,;|"]+', " ", " ".join(lines[:first]))[:10_000]
    rate = re.search(r"([0-9.]{1,12}) samples per second", header, re.IGNORECASE)
    start = re.search(r"starting GPS ([0-9.]{1,24}) duration ([0-9.]{1,12})", header, re.IGNORECASE)
    stated = re.findall(r"\bfor ([A-Z][0-9])\b", header, re.IGNORECASE)[-1:] or detectors_in(header)
    detector = file_detector(stated[0] if len(stated) == 1 else None, path, request)
    if detector is None:
        return []
    if not (rate and start):
        return [_read_columns(path, detector, request)]
    try:
        axis = strain_axis(
            parse_gps(start[1]), 1 / float(rate[1]), round(float(start[2]) * float(rate[1])), path
        )
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{path}: its header's rate, start or duration is not a number. Mend it.") from None
    return [_read_gwosc(chain([lines[first:]], batches), axis, path, detector, request)]


def _read_gwosc(
    batches: Iterator[list[str]], axis: Axis, path: Path, detector: str, request: Request
) -> Piece:
    part = axis.within(request.span)
    check_size(part.stop - part.start, path)
    samples = np.empty(part.stop - part.start)
    count = 0
    for lines in batches if len(samples) else ():
        lines = [line for line in lines if not line.startswith("#")]
        wanted = lines[max(part.start - count, 0) : max(part.stop - count, 0)]
        place = max(count - part.start, 0)
        samples[place : place + len(wanted)] = _samples(wanted, path)
        count += len(lines)
        if count >= part.stop and axis.count - part.stop > _WORTH_COUNTING:
            break
    else:
        if len(samples) and count != axis.count:
            raise InputError(
                f"{path} holds {count:,} samples where its header promises {axis.count:,}, "
                "so their times are unknown. Copy it again."
            )
    return Piece(detector, str(path), axis.extent, axis.rate, axis.time(part.start), samples)


def _samples(lines: list[str], path: Path) -> list[float]:
    try:
        return list(map(float, lines))
    except ValueError:
        pass
    samples = []
    for line in lines:
        try:
            samples.append(float(plain(line).strip(' \t,;|"').replace(",", ".")))
        except ValueError:
            raise InputError(
                f"{path}: {line.strip()[:40]!r} is not a strain sample. Mend that line."
            ) from None
    return samples


def _read_columns(path: Path, detector: str, request: Request) -> Piece:
    values = parse_columns(read_text(path, COLUMNS_LIMIT), path).values
    if values.shape[1] != 2 or len(values) < 16 or not np.abs(values[:, 0]).max() < 2**31:
        raise InputError(
            f"{path} is not strain as text. That is two columns, GPS time and strain, or one column under "
            'GWOSC\'s header ("N samples per second", "starting GPS T duration D").'
        )
    offsets = values[:, 0] - values[0, 0]
    # As floats the times are too coarse to give the rate. They only pick a whole one, and then test it.
    rate = round((len(values) - 1) / offsets[-1]) if offsets[-1] > 1e-6 else 0
    if rate < 16 or not np.abs(offsets - np.arange(len(values)) / rate).max() <= _TIME_TOLERANCE:
        raise InputError(
            f"{path}: the first column is not GPS times at a steady whole rate, to the microsecond. "
            "Check that the file is strain and has no gaps."
        )
    axis = strain_axis(float_start(float(values[0, 0]), 1 / rate), 1 / rate, len(values), path)
    part = axis.within(request.span)
    return Piece(detector, str(path), axis.extent, axis.rate, axis.time(part.start), values[part, 1].copy())
