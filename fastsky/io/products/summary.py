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
        **({"counterparts": localization.counterparts} if localization.counterparts else {}),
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
        "glitches": localization.glitches,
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
    return [f"{label:9} {text}" for label, text in findings(localization)]


def findings(localization: Localization) -> Iterator[tuple[str, str]]:
    """The main results as labelled lines of text, for a terminal or a notebook."""
    skymap = localization.skymap
    ra, dec = map(math.degrees, skymap.peak())
    each = ", ".join(f"{name} {snr:.1f}" for name, snr in localization.snr.items())
    yield "SNR", f"{localization.network_snr:.1f} ({each})"
    yield "Area", f"{rounded(skymap.area(0.9))} deg2 (90%), {rounded(skymap.area(0.5))} deg2 (50%)"
    yield "Peak", f"RA {ra:.2f} deg, Dec {dec:+.2f} deg"
    yield "Distance", f"{rounded(skymap.distmean)} +/- {rounded(skymap.diststd)} Mpc"
    if localization.source and "no-signal" in localization.warning_codes:
        yield "Masses", "not measured: there is no clear signal"
    elif localization.source:
        yield from _source_findings(localization.source)
    for candidate in localization.counterparts:
        yield from _candidate_findings(candidate)
    for glitch in localization.glitches:
        name, gps_time, _, snr, treatment = glitch.values()
        when = gps_time - localization.trigger.gps_ns / NANOSECONDS
        yield "Glitch", f"{name}, SNR {snr:.0f}, {when:+z.2f} s from the trigger: {treatment}"
    verdict = "converged" if localization.converged else "NOT CONVERGED"
    cost = f"{localization.kernel} kernel, {localization.seconds['total']:.2f} s"
    yield "Sampler", f"{localization.effective_samples:,.0f} effective samples, {verdict} ({cost})"


def _source_findings(found: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    first, second = (_spread(found["source"][name]) for name in ("mass1", "mass2"))
    yield "Masses", f"{first} and {second} solar masses, in the source's frame"
    if tides := found["source"].get("lambda_tilde"):
        yield "Tides", f"effective deformability {_spread(tides)}"
    for label, key in (("Source", "properties"), ("Class", "classification")):
        yield label, ", ".join(f"{name} {value:.2f}" for name, value in found[key].items())


def _candidate_findings(there: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The odds with a distance come last, since they grow with the prior's arbitrary limit on distance."""
    level, distance, given = there["credible_level"], there["distance_mpc"], there["given_distance_mpc"]
    if level > 0.999:
        rank = "beyond 99.9%"
    else:
        rank = "below 1%" if level < 0.01 else f"{level:.{1 if level > 0.99 else 0}%}"
    place = f"RA {there['ra_deg']:.4f} deg, Dec {there['dec_deg']:+.4f} deg"
    if "name" in there:
        place = f"{' '.join(there['name'].split())}, {place}"
    yield "Candidate", f"credible level {rank}, sky odds {rounded_odds(there['odds_sky'])} ({place})"
    yield (
        "",
        f"in that direction the source is at {rounded(distance['mean'])} +/- {rounded(distance['std'])} Mpc",
    )
    angle = f"the viewing angle is {_spread(there['viewing_angle_deg'])} deg"
    if given is None:
        yield "", angle
    else:
        odds = rounded_odds(there["odds"])
        yield "", f"at {given:g} Mpc {angle}, with odds {odds} under this distance prior"


def _spread(values: Mapping[str, float]) -> str:
    return f"{rounded(values['median'])} ({rounded(values['low'])} to {rounded(values['high'])})"


def rounded_odds(value: float) -> str:
    """Two significant figures: sampling leaves odds uncertain by a few per cent."""
    if not value >= 1e-3:
        return "below 0.001"
    value = float(f"{value:.2g}")
    return f"{value:,.{max(0, 1 - math.floor(math.log10(value)))}f}"


def rounded(value: float) -> str:
    """At least three significant figures, and never an exponent."""
    decimals = max(0, 2 - math.floor(math.log10(value))) if 0 < value < math.inf else 0
    return f"{value:,.{decimals}f}"
