"""Strain and state vectors in .gwf frames, through lalframe where it can."""

import os
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import lal
import lalframe
import numpy as np

from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.core.gps import format_gps
from fastsky.files.isolated import isolated_map
from fastsky.files.text import MEBIBYTE, reading
from fastsky.io.strain.channels import NoChannelError, channels_by_detector, choose_channel
from fastsky.io.strain.gwf9 import list_frames, unreadable
from fastsky.io.strain.gwf_bytes import StoredVector, checksum_fails, find_vector, is_little_endian
from fastsky.io.strain.pieces import (
    Axis,
    DamagedFileError,
    Flags,
    Piece,
    Request,
    Span,
    check_size,
    strain_axis,
)
from fastsky.io.strain.quality import channel_flags, flag_channels

LONG_FILE = 16 * MEBIBYTE  # a longer file is read in part, and so without its checksum
_DAMAGE = (
    RuntimeError,
    ValueError,
    TypeError,
    LookupError,
    OverflowError,
    MemoryError,
    struct.error,
    zlib.error,
)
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
_Channel = tuple[int, float, Reals | StoredVector]  # GPS nanoseconds of the start, the step, and the samples


def read_frames(jobs: Sequence[tuple[Path, Request]]) -> list[list[Piece] | DamagedFileError]:
    """Each file's pieces. The frame library can crash on a damaged file, so it runs in a child process."""
    results: list[list[Piece] | DamagedFileError] = []
    while len(results) < len(jobs):
        results += isolated_map(_read_file, jobs[len(results) :])
        results += [_damaged(path) for path, _ in jobs[len(results) :][:1]]
    return results


def _damaged(path: Path) -> DamagedFileError:
    return DamagedFileError(path, f"{path} is a damaged or unfinished frame file. Copy it again.")


def _read_file(job: tuple[Path, Request]) -> list[Piece] | DamagedFileError:
    path, request = job
    try:
        with reading(path), path.open("rb") as handle:
            long = os.fstat(handle.fileno()).st_size > LONG_FILE
            head = handle.read(64 if long else -1)
            if not long and checksum_fails(head):
                return _damaged(path)
            if head[5] > 9 or (head[5] == 9 and not is_little_endian(head)):
                raise unreadable(
                    path, f"is a {'big-endian ' * (head[5] == 9)}frame file of version {head[5]}"
                )
            frames = _Version9(path, handle) if head[5] == 9 else _LalFrames(path, handle, long)
            return frames.read(request)
    except _DAMAGE:
        return _damaged(path)


class _Frames(ABC):
    """One file's frames. A channel that the file lists may be missing from some of them."""

    path: Path
    names: list[str]
    extents: list[Span]

    def read(self, request: Request) -> list[Piece]:
        if not self.names or not self.extents:
            raise ValueError("no channels")
        pieces = []
        for detector, own in channels_by_detector(self.names, self.path, request).items():
            for index, extent in enumerate(self.extents):
                piece = Piece(detector, str(self.path), extent, 0.0, extent[0], np.zeros(0))
                if extent[0] < request.span[1] and request.span[0] < extent[1]:
                    try:
                        piece = self._piece(
                            detector, choose_channel(detector, own, self.path, request), index, request
                        )
                    except NoChannelError as error:
                        piece = replace(piece, lack=str(error))
                pieces.append(piece)
        return pieces

    def _piece(self, detector: str, channel: str, index: int, request: Request) -> Piece:
        start, step, vector = self._channel(channel, index)
        if np.dtype(vector.dtype).kind != "f":
            raise InputError(f"{self.path}: {channel} holds integers, so it is not strain. Check --channel.")
        axis = strain_axis(start, step, len(vector), self.path)
        part = axis.within(request.span)
        check_size(part.stop - part.start, self.path)
        samples = np.array(vector[part], float)
        flags = Flags()
        for name in flag_channels(self.names, channel) if request.check_quality else ():
            try:
                start, step, vector = self._channel(name, index)
            except NoChannelError:  # one that is there but cannot be read may hold vetoes
                flags += Flags(stated=False)
            else:
                flags += channel_flags(name, vector[:], Axis(start, 1 / step, len(vector)))
        first = axis.time(part.start)
        return Piece(detector, str(self.path), axis.extent, axis.rate, first, samples, flags, channel)

    def _absent(self, channel: str, index: int) -> InputError:
        return NoChannelError(
            f"{self.path} has no {channel} in its frame at GPS {format_gps(self.extents[index][0])}."
        )

    def _placed(self, vector: StoredVector, index: int) -> _Channel:
        return self.extents[index][0] + round(vector.offset * NANOSECONDS), vector.step, vector

    @abstractmethod
    def _channel(self, channel: str, index: int) -> _Channel: ...


class _Version9(_Frames):
    def __init__(self, path: Path, handle: BinaryIO) -> None:
        self.path, self.frames = path, list_frames(path, handle)
        self.extents = [extent for extent, _ in self.frames]
        self.names = list(dict.fromkeys(name for _, channels in self.frames for name in channels))

    def _channel(self, channel: str, index: int) -> _Channel:
        if channel not in (channels := self.frames[index][1]):
            raise self._absent(channel, index)
        if (vector := channels[channel]) is None:
            raise unreadable(
                self.path, f"is of frame version 9, with {channel} packed by zstd or not FrProcData"
            )
        if not vector.step > 0:
            raise ValueError("no step")
        return self._placed(vector, index)


class _LalFrames(_Frames):
    def __init__(self, path: Path, handle: BinaryIO, long: bool) -> None:
        self.path, self.long = path, long
        # The library splits a name at spaces and expands wildcards in it, so it gets a plain one.
        alias = f"/dev/fd/{handle.fileno()}"
        raw = lalframe.FrameUFrFileOpen(alias, "r")
        contents = lalframe.FrameUFrTOCRead(raw)
        self.names = [
            getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(contents, index)
            for kind in ("Proc", "Adc", "Sim")
            for index in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents))
        ]
        self.file = lalframe.FrFileOpenURL(alias)
        self.extents = []
        for index in range(lalframe.FrFileQueryNFrame(self.file)):
            start = lalframe.FrFileQueryGTime(lal.LIGOTimeGPS(), self.file, index).ns()
            self.extents.append(
                (start, start + round(lalframe.FrFileQueryDt(self.file, index) * NANOSECONDS))
            )

    def _channel(self, channel: str, index: int) -> _Channel:
        # GWOSC puts 4096 s in one frame, which lalframe would unpack whole.
        if self.long and len(self.extents) == 1 and (vector := find_vector(self.path, channel)) is not None:
            return self._placed(vector, 0)
        try:  # asking for the type first would unpack the strain twice
            series = lalframe.FrFileReadREAL8TimeSeries(self.file, channel, index)
        except RuntimeError:
            try:
                kind = _TYPES[lalframe.FrFileQueryChanType(self.file, channel, index)]
            except (RuntimeError, KeyError):
                if len(self.extents) == 1:  # it is listed, so it was written
                    raise
                raise self._absent(channel, index) from None
            series = getattr(lalframe, f"FrFileRead{kind}TimeSeries")(self.file, channel, index)
        if not series.deltaT > 0:
            raise ValueError("no step")
        return series.epoch.ns(), series.deltaT, series.data.data
