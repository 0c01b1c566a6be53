"""The bridge to the C kernel."""

import ctypes
from collections.abc import Callable
from ctypes import c_float, c_int32, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache, partial
from typing import Any

from fastsky.core.arrays import Reals
from fastsky.core.libraries import address, compiled_library, fields
from fastsky.sampler.job import CHAINS, KernelJob, Steps, Sums
from fastsky.sampler.proposal import Categorical

_WIDTHS = {"avx512": 16, "avx2": 8, "portable": 4}


class _Categorical(ctypes.Structure):
    _fields_ = [*fields(c_void_p, "lookup log_weight"), ("size", c_uint64)]


class _KernelJob(ctypes.Structure):
    _fields_ = [
        *fields(c_void_p, "geometry series norms table"),
        *fields(c_int32, "detectors realisations mirrored times harmonics table_rows table_columns"),
        ("taps", c_float * 16),
        ("carrier", c_float),
        *fields(c_float * 2, "window table_snr table_amplitude"),
        *fields(c_void_p, "cells lags"),
        *fields(_Categorical, "sky time realisation"),
        ("centre", c_float * 3),
        *fields(c_float, "first_time time_bin beta log_scale"),
        ("loud", c_int32),
        ("seed", c_uint64),
        *fields(c_uint32, "first_step steps stride"),
    ]


class _Sums(ctypes.Structure):
    _fields_ = [
        *fields(c_void_p, "state kept accepted peak totals"),
        *fields(c_size_t, "first_bin first_realisation size"),
    ]


@cache
def available() -> dict[str, Callable[..., None]]:
    """The compiled kernels that this processor can run, fastest first. Empty if none was built.

    Each is a `job.Kernel` once it is given its keyword `threads`.
    """
    if not (library := compiled_library("fastsky.sampler._kernel")):
        return {}
    names = [name for name, width in _WIDTHS.items() if width <= library.fastsky_width()]
    return {name: partial(_run, library.fastsky_run, getattr(library, f"fastsky_{name}")) for name in names}


def _categorical(categorical: Categorical) -> _Categorical:
    return _Categorical(address(categorical.lookup), address(categorical.log_weight), len(categorical.lookup))


def _run(
    share: Any, kernel: Any, job: KernelJob, steps: Steps, sums: Sums, kept: Reals, *, threads: int
) -> None:
    problem, proposal, table = job.problem, job.proposal, job.problem.table
    target, (_, detectors, times, _) = problem.target, problem.series.shape
    packed = _KernelJob(
        *map(address, (problem.geometry, problem.series, problem.norms, table.values)),
        detectors, target.count, target.mirrored, times, problem.harmonics, *table.values.shape[:2],
        tuple((problem.series_scale * target.cubic).flat), target.carrier, problem.window,
        table.snr_axis, table.amplitude_axis,
        address(job.cells), address(problem.lags), *map(_categorical, (job.sky, job.time, job.realisation)),
        tuple(problem.centre), proposal.first_time, proposal.time_bin, job.beta, job.log_scale, job.loud,
        steps.seed, steps.first, steps.count, steps.stride,
    )  # fmt: skip
    arrays = map(address, (sums.state, kept, sums.accepted, sums.peak, sums.totals))
    out = _Sums(*arrays, sums.sky.size, sums.sky.size + sums.time.size, sums.totals.size)
    if share(kernel, ctypes.byref(packed), ctypes.byref(out), min(threads, CHAINS)):
        raise MemoryError
