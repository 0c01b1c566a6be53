"""What a run found, as JSON and as a few lines for the terminal."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from fastsky import __version__
from fastsky.event import NANOSECONDS
from fastsky.io.fits import utc
from fastsky.localization import Localization
from fastsky.settings import Settings

FORMAT_VERSION = 1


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
        "warnings": localization.warnings,
        "seconds": localization.seconds,
    }
    if settings is not None:
        summary["settings"] = asdict(settings)
    return _plain(summary)


def json_text(document: Mapping[str, Any]) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_plain(document), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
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
        f"Sampler   {localization.effective_samples:,.0f} effective samples, {verdict} "
        f"({localization.kernel} kernel, {localization.seconds['total']:.2f} s)",
    ]


def rounded(value: float) -> str:
    """At least three significant figures, and never an exponent."""
    decimals = max(0, 2 - math.floor(math.log10(value))) if 0 < value < math.inf else 0
    return f"{value:,.{decimals}f}"
