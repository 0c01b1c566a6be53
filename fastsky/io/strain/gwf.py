"""Strain and state vectors in .gwf frames, through lalframe."""

import os
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lal
import lalframe
import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.files.isolated import isolated_map
from fastsky.files.text import MEBIBYTE, reading
from fastsky.io.strain.channels import choose_channels
from fastsky.io.strain.gwf_bytes import checksum_fails, find_vector
from fastsky.io.strain.pieces import Axis, Flags, Piece, Request, Span, check_size, strain_axis
from fastsky.io.strain.quality import channel_flags, flag_channels

LONG_FILE = 16 * MEBIBYTE  # a longer file is read in part, and so without its checksum
_DAMAGE = RuntimeError, ValueError, TypeError, KeyError, OverflowError, MemoryError, struct.error, zlib.error
_TYPES = {
    lal.D_TYPE_CODE: "REAL8",
    lal.S_TYPE_CODE: "REAL4",
    lal.I2_TYPE_CODE: "INT2",
    lal.I4_TYPE_CODE: "INT4",
    lal.I8_TYPE_CODE: "INT8",
    lal.U2_TYPE_CODE: "UINT2",
    lal.U4_TYPE_CODE: "UINT4",
    lal.U8_TYPE_CODE: "UINT8",
}


def read_frames(jobs: Sequence[tuple[Path, Request]]) -> list[list[Piece]]:
    """Each file's pieces. The frame library can crash on a damaged file, so it runs in a child process."""
    results = isolated_map(_read_file, jobs)
    if len(results) < len(jobs):
        raise _damaged(jobs[len(results)][0])
    return results


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is a damaged or unfinished frame file. Copy it again.")


def _read_file(job: tuple[Path, Request]) -> list[Piece]:
    path, request = job
    try:
        with reading(path), path.open("rb") as handle:
            long = os.fstat(handle.fileno()).st_size > LONG_FILE
            if not long and checksum_fails(handle.read()):
                raise _damaged(path)
            # The library splits a name at spaces and expands wildcards in it, so it gets a plain one.
            return _Frames(path, f"/dev/fd/{handle.fileno()}", long).read(request)
    except _DAMAGE:
        raise _damaged(path) from None


class _Frames:
    def __init__(self, path: Path, alias: str, long: bool) -> None:
        self.path, self.long = path, long
        raw = lalframe.FrameUFrFileOpen(alias, "r")
        contents = lalframe.FrameUFrTOCRead(raw)
        self.names = [
            getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(contents, index)
            for kind in ("Proc", "Adc", "Sim")
            for index in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents))
        ]
        self.file = lalframe.FrFileOpenURL(alias)
        self.extents: list[Span] = []
        for index in range(lalframe.FrFileQueryNFrame(self.file)):
            start = lalframe.FrFileQueryGTime(lal.LIGOTimeGPS(), self.file, index).ns()
            self.extents.append(
                (start, start + round(lalframe.FrFileQueryDt(self.file, index) * NANOSECONDS))
            )
        if not self.names or not self.extents:
            raise InputError(f"{path} lists no channels. It is empty or damaged: copy it again.")

    def read(self, request: Request) -> list[Piece]:
        pieces = []
        for detector, channel in choose_channels(self.names, self.path, request).items():
            for index, extent in enumerate(self.extents):
                if extent[0] < request.span[1] and request.span[0] < extent[1]:
                    pieces.append(self._piece(detector, channel, index, request))
                else:
                    pieces.append(Piece(detector, str(self.path), extent, 0.0, extent[0], np.zeros(0)))
        return pieces

    def _piece(self, detector: str, channel: str, index: int, request: Request) -> Piece:
        # GWOSC puts 4096 s in one frame, which lalframe would unpack whole.
        vector = find_vector(self.path, channel) if self.long and len(self.extents) == 1 else None
        if vector:
            start = self.extents[0][0] + round(vector.offset * NANOSECONDS)
            axis = strain_axis(start, vector.step, vector.count, self.path)
            part = axis.within(request.span)
            check_size(part.stop - part.start, self.path)
            samples = vector.read(part)
        else:
            series = self._series(channel, index)
            if series.data.data.dtype.kind != "f":
                raise InputError(
                    f"{self.path}: {channel} holds integers, so it is not strain. Check --channel."
                )
            axis = strain_axis(series.epoch.ns(), series.deltaT, series.data.length, self.path)
            part = axis.within(request.span)
            samples = np.array(series.data.data[part], float)
        flags = Flags()
        for name in flag_channels(self.names, channel) if request.check_quality else ():
            state = self._series(name, index)
            flags += channel_flags(
                name, state.data.data, Axis(state.epoch.ns(), 1 / state.deltaT, state.data.length)
            )
        return Piece(detector, str(self.path), axis.extent, axis.rate, axis.time(part.start), samples, flags)

    def _series(self, channel: str, index: int) -> Any:
        try:  # asking for the type first would unpack the strain twice
            series = lalframe.FrFileReadREAL8TimeSeries(self.file, channel, index)
        except RuntimeError:
            kind = _TYPES[lalframe.FrFileQueryChanType(self.file, channel, index)]
            series = getattr(lalframe, f"FrFileRead{kind}TimeSeries")(self.file, channel, index)
        if not series.deltaT > 0:
            raise ValueError("no step")
        return series
