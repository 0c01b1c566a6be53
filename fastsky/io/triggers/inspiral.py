"""From a search's sngl_inspiral rows to a Trigger. LIGO-LW and GraceDB share these rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fastsky.core.errors import InputError
from fastsky.core.event import INTRINSIC_NAMES, NANOSECONDS, TIDAL_NAMES, Origin, Single, Trigger
from fastsky.core.gps import parse_gps
from fastsky.files.paths import detector_name
from fastsky.io.triggers.base import Overrides, checked_time, make_template

if TYPE_CHECKING:
    from fastsky.io.ligolw import Row, Series

# Whether a pipeline's SNR is the complex conjugate of ours, by how its name or its program's starts.
_CONJUGATED = {"pycbc": False, "gstlal": True, "spiir": True, "mbta": True, "sgnl": True, "bayestar": True}
_PIPELINES = ("spiir", "gstlal", "pycbc", "MBTA", "SGNL")
_LIGHT_TIME_NS = 45_000_000  # across the Earth


def is_conjugated(*names: str) -> bool | None:
    """The phase convention of the first known pipeline or program among these names."""
    starts = (name.strip().rpartition("/")[2].lower() for name in names)
    return next(
        (flag for start in starts for key, flag in _CONJUGATED.items() if start.startswith(key)), None
    )


def pipeline_name(*names: str) -> str:
    """The first search among these programs, as alerts spell it. SPIIR's programs start like gstlal's."""
    programs = (name.rpartition("/")[2].lower() for name in names)
    return next((known for program in programs for known in _PIPELINES if known.lower() in program), "")


def inspiral_trigger(
    rows: Sequence[Row],
    series: Sequence[Series | None],
    *,
    label: str | None,
    origin: Origin,
    conjugated: bool,
    offsets: Mapping[str, int],
    template: Overrides,
    where: str,
) -> Trigger:
    """`series` has each row's SNR series, if any. `offsets` are the time slide's, in nanoseconds."""
    singles: dict[str, Single] = {}
    for row, snr_series in zip(rows, series, strict=True):
        name = detector_name(row.get("ifo", ""), where)
        if name in singles:
            raise InputError(f"{where} has two rows for {name}. A coinc has one per detector.")
        singles[name] = _single(row, snr_series, conjugated, offsets.get(name, 0), f"{where}, {name}")
    values = _template_values(rows, where)
    gps_ns = trigger_time(singles, where)
    return Trigger(gps_ns, make_template(values, template, where), label, singles, origin)


def without_detectors(trigger: Trigger, disabled: Sequence[str], where: str) -> Trigger:
    """The time moves too: a detector is often disabled because its peak is a glitch."""
    singles = {name: single for name, single in trigger.singles.items() if name not in disabled}
    if not singles or len(singles) == len(trigger.singles):
        return replace(trigger, singles=singles)
    timed = any(single.gps_ns or single.series is not None for single in singles.values())
    return replace(trigger, singles=singles, gps_ns=trigger_time(singles, where) if timed else trigger.gps_ns)


def _single(row: Row, series: Series | None, conjugated: bool, offset: int, where: str) -> Single:
    phase = _number(row, "coa_phase", where)
    time = _end_time(row, where)
    single = Single(
        gps_ns=None if time is None else checked_time(time + offset, where),
        snr=_number(row, "snr", where),
        phase=-phase if conjugated and phase is not None else phase,
        channel=row.get("channel", "").strip(),
    )
    if series is None:
        return single
    _, real, imaginary = series.columns(3)
    if not (np.abs([real, imaginary]) < 1e9).all():
        raise InputError(
            f"{where}: the SNR series holds NaN or infinite values. The search's output is damaged."
        )
    if not len(real):
        return single
    return replace(
        single,
        series=real + 1j * (-imaginary if conjugated else imaginary),
        series_start_ns=checked_time(series.epoch_ns + offset, where),
        series_step=series.step,
    )


def trigger_time(singles: Mapping[str, Single], where: str) -> int:
    """The mean arrival time, weighted by SNR squared, of the peaks within light time of the loudest."""
    peaks = []
    for single in singles.values():
        time, snr = single.gps_ns, single.snr
        if single.series is not None and time is None:
            index = int(np.argmax(np.abs(single.series)))
            time = single.series_start_ns + round(index * single.series_step * NANOSECONDS)
            snr = snr or float(abs(single.series[index]))
        if time is not None:
            peaks.append((min(abs(snr or 0.0), 1e9) ** 2 + 1e-6, time))
    if not peaks:
        raise InputError(f"{where} gives no time. Its rows need end_time, or SNR series.")
    loudest = max(peaks)[1]
    near = [(weight, time - loudest) for weight, time in peaks if abs(time - loudest) <= _LIGHT_TIME_NS]
    mean = sum(weight * lag for weight, lag in near) / sum(weight for weight, _ in near)
    return checked_time(loudest + round(mean), where)


def _template_values(rows: Sequence[Row], where: str) -> dict[str, float]:
    """Rows without masses, as for a detector that only followed up, take the others' template."""
    keys = (*INTRINSIC_NAMES, *TIDAL_NAMES, "f_final")
    templates = [{key: _number(row, key, where) or 0.0 for key in keys} for row in rows]
    templates = [values for values in templates if values["mass1"] or values["mass2"]]
    if not templates:
        return {}
    first = templates[0]
    for other in templates[1:]:
        for key in keys:
            if not math.isclose(first[key], other[key], rel_tol=1e-6, abs_tol=1e-7):  # stored as float32
                raise InputError(
                    f"{where}: the detectors' rows disagree on {key} ({first[key]:g} and {other[key]:g}). "
                    "A coinc needs one template."
                )
    f_final = first.pop("f_final")
    return first | ({"f_high": f_final} if f_final else {})


def _end_time(row: Row, where: str) -> int | None:
    try:
        seconds = parse_gps(row.get("end_time") or "0")
        rest = parse_gps(row.get("end_time_ns") or "0") // NANOSECONDS
    except ValueError as error:
        raise InputError(f"{where}: end_time or end_time_ns is damaged: {error}.") from None
    return seconds + rest if seconds else None


def _number(row: Row, key: str, where: str) -> float | None:
    """None for a blank or NaN."""
    text = row.get(key, "")
    try:
        value = float(text or "nan")
    except ValueError:
        value = math.inf
    if math.isinf(value):
        raise InputError(f"{where}: {key} = {text[:40]!r} is not a finite number. Mend the row.")
    return None if math.isnan(value) else value
