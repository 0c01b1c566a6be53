"""What a run found, as JSON and as a few lines for the terminal."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from fastsky import __version__
from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.files.paths import PathLike
from fastsky.files.text import read_text
from fastsky.io.products.fits import utc
from fastsky.localization import Localization
from fastsky.settings import Settings

FORMAT_VERSION = 1
_SERIES_POINTS = 1000


def summarize(localization: Localization, settings: Settings | None = None) -> dict[str, Any]:
    """The summary, in JSON's own types."""
    skymap, template, trigger = localization.skymap, localization.template, localization.trigger
    ra, dec = skymap.peak()
    summary = {
        "format_version": FORMAT_VERSION,
        "fastsky_version": __version__,
        "id": trigger.id,
        "gps_time": trigger.gps_ns / NANOSECONDS,
        "utc": utc(trigger.gps_ns)[0],
        "detectors": localization.detectors,
        "snr": localization.snr,
        "network_snr": localization.network_snr,
        "area_deg2": {"50": skymap.area(0.5), "90": skymap.area(0.9)},
        "distance_mpc": {"mean": skymap.distmean, "std": skymap.diststd},
        "peak": {"ra_deg": math.degrees(ra), "dec_deg": math.degrees(dec)},
        **localization.source,
        **({"counterpart": localization.counterpart} if localization.counterpart else {}),
        "log_bsn": localization.log_bsn,
        "log_bci": localization.log_bci,
        "effective_samples": localization.effective_samples,
        "converged": localization.converged,
        "diagnostics": localization.diagnostics,
        "kernel": localization.kernel,
        "template": asdict(template) | {"approximant": template.waveform},
        "model": localization.model,
        "gates": [
            {
                "detector": gate.detector,
                "gps_time": gate.gps_ns / NANOSECONDS,
                "duration": gate.duration,
                "loudness": gate.loudness,
            }
            for gate in localization.gates
        ],
        "checks": localization.checks,
        "warnings": localization.warnings,
        "warning_codes": localization.warning_codes,
        "seconds": localization.seconds,
    }
    if settings is not None:
        summary["settings"] = asdict(settings)
    return _plain(summary)


def json_text(document: Mapping[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return _indented(_plain(document), "\n") + "\n"


def _indented(value: Any, margin: str) -> str:
    """Each entry on a line of its own, but for those of a list of numbers."""
    inner = margin + "  "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {_indented(item, inner)}" for key, item in value.items())
        return "{" + ",".join(lines) + margin + "}"
    if isinstance(value, list) and not set(map(type, value)) <= {int, float}:
        return "[" + ",".join(inner + _indented(item, inner) for item in value) + margin + "]"
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def summary_text(localization: Localization, settings: Settings | None = None) -> str:
    """The summary file: the summary, and |z(t)| for `fastsky plot`."""
    stride = -(-len(localization.snr_times) // _SERIES_POINTS)
    times, series = localization.snr_times[::stride], np.abs(localization.snr_series[:, ::stride])
    thinned = {
        "start": times[0],
        "step": times[1] - times[0],
        "abs": dict(zip(localization.detectors, series.astype(float).round(2), strict=True)),
    }
    return json_text(summarize(localization, settings) | {"snr_series": thinned})


def read_series(path: PathLike, gps_time: float | None) -> tuple[dict[str, float], Reals, dict[str, Reals]]:
    """The SNRs, times and |z(t)| in a summary file, which must be that of the map at this time."""
    try:
        summary = json.loads(read_text(path))
        stored = summary["snr_series"]
        series = np.array(list(stored["abs"].values()), float)
        times = stored["start"] + stored["step"] * np.arange(series.shape[1])
        snr = {name: float(value) for name, value in summary["snr"].items()}
        apart = 0 if gps_time is None else abs(summary["gps_time"] - gps_time)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is not a fastsky summary. Give the file that --summary wrote.") from None
    if apart > 1:
        raise InputError(f"{path} is the summary of another event, {apart:.0f} s from the map's.")
    return snr, times, dict(zip(stored["abs"], series, strict=True))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def terminal_lines(localization: Localization) -> list[str]:
    skymap = localization.skymap
    ra, dec = map(math.degrees, skymap.peak())
    each = ", ".join(f"{name} {snr:.1f}" for name, snr in localization.snr.items())
    verdict = "converged" if localization.converged else "NOT CONVERGED"
    return [
        f"SNR       {localization.network_snr:.1f} ({each})",
        f"Area      {rounded(skymap.area(0.9))} deg2 (90%), {rounded(skymap.area(0.5))} deg2 (50%)",
        f"Peak      RA {ra:.2f} deg, Dec {dec:+.2f} deg",
        f"Distance  {rounded(skymap.distmean)} +/- {rounded(skymap.diststd)} Mpc",
        *_source_lines(localization),
        f"Sampler   {localization.effective_samples:,.0f} effective samples, {verdict} "
        f"({localization.kernel} kernel, {localization.seconds['total']:.2f} s)",
    ]


def _source_lines(localization: Localization) -> Iterator[str]:
    def spread(values: Mapping[str, float]) -> str:
        return f"{rounded(values['median'])} ({rounded(values['low'])} to {rounded(values['high'])})"

    if found := localization.source:
        first, second = (spread(found["source"][name]) for name in ("mass1", "mass2"))
        yield f"Masses    {first} and {second} solar masses, in the source's frame"
        yield "Source    " + ", ".join(f"{name} {value:.2f}" for name, value in found["properties"].items())
    if there := localization.counterpart:
        odds = rounded(there["odds"]) if there["odds"] > 1e-3 else "below 0.001"
        distance = there["distance_mpc"]
        yield (
            f"Candidate odds {odds}; there, {rounded(distance['mean'])} +/- {rounded(distance['std'])} Mpc "
            f"and a viewing angle of {spread(there['viewing_angle_deg'])} deg"
        )


def rounded(value: float) -> str:
    """At least three significant figures, and never an exponent."""
    decimals = max(0, 2 - math.floor(math.log10(value))) if 0 < value < math.inf else 0
    return f"{value:,.{decimals}f}"
