"""The words and numbers on a run's page."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from fastsky.conditioning.data import Glitch
from fastsky.core.advice import Advice, Verdict, advice, gravest_first, is_mild, verdict
from fastsky.core.notices import codes_of
from fastsky.io.products.summary import json_text, rounded, rounded_odds
from fastsky.localization import Localization
from fastsky.observing.page.glitches import glitches_of
from fastsky.observing.page.strain_panels import BRIGHT
from fastsky.observing.picture import candidate_mark
from fastsky.settings import Settings

Rows = dict[str, str]
_SOURCE = {
    "mass1": "Heavier mass (M☉)",
    "mass2": "Lighter mass (M☉)",
    "chirp_mass": "Chirp mass (M☉)",
    "chi_eff": "Effective spin",
    "lambda_tilde": "Tidal deformability",
    "redshift": "Redshift",
    "viewing_angle_deg": "Viewing angle (deg)",
}


def warning_entries(localization: Localization) -> list[dict[str, Any]]:
    return [
        {
            "code": code,
            "level": "caution" if is_mild(code) else "bad",
            "advice": advice(code),
            "sentences": [str(each) for each in localization.warnings if codes_of([each]) == (code,)],
        }
        for code in gravest_first(localization.warning_codes)
    ]


def residual_entries(peaks: Mapping[str, tuple[float, float]]) -> list[dict[str, Any]]:
    """For each detector whose residual is bright. `peaks` has the time and energy of its `QScan.peak`."""
    return [
        {
            "code": "",
            "level": "caution",
            "advice": Advice(
                f"The fit leaves a patch of SNR {math.sqrt(2 * energy):.0f} in {name}, at {time:+z.2f} s.",
                "It may be a glitch on the signal, and then the map may be wrong. "
                f"Compare it with one made with --disable-detector {name}.",
            ),
            "sentences": [],
        }
        for name, (time, energy) in peaks.items()
        if energy > BRIGHT
    ]


def page_verdict(localization: Localization, bright_residual: bool) -> Verdict:
    """The warnings' verdict, unless the page's own pictures speak against it."""
    found = verdict(localization.warning_codes)
    if bright_residual and found.level != "bad":
        return Verdict("caution", "Look at the residual before you use this map")
    return found


def remarks(localization: Localization) -> list[str]:
    """What is no warning, but belongs beside the verdict."""
    if localization._data is None:
        return ["Made from the search's SNR series alone. Without strain, nothing could check for a glitch."]
    glitches = sorted(glitches_of(localization), key=lambda glitch: abs(glitch.time))
    more = [f"{len(glitches) - 2} more stretches were removed: see each detector."] * (len(glitches) > 3)
    return [f"{each.detector}: {described(each)}" for each in glitches[: 2 if more else 3]] + more


def described(glitch: Glitch) -> str:
    what = "A stretch given by --gate" if glitch.snr is None else f"A glitch of SNR {glitch.snr:.0f}"
    when = f"{abs(glitch.time):.2f} s {'before' if glitch.time < 0 else 'after'} the trigger"
    return f"{what}, {when}, was {glitch.treatment}."


def main_numbers(localization: Localization, source: Mapping[str, Any]) -> Rows:
    skymap = localization.skymap
    each = ", ".join(f"{name} {snr:.1f}" for name, snr in localization.snr.items())
    rows = {
        "SNR": f"{localization.network_snr:.1f} ({each})",
        "90% area": f"{rounded(skymap.area(0.9))} deg² (50%: {rounded(skymap.area(0.5))})",
    }
    if "no-signal" not in localization.warning_codes:
        ra, dec = map(math.degrees, skymap.peak())
        rows["Distance"] = f"{rounded(skymap.distmean)} ± {rounded(skymap.diststd)} Mpc"
        rows["Peak"] = f"RA {ra:.2f}°, Dec {dec:+.2f}°"
    if source:
        masses = (rounded(source["source"][name]["median"]) for name in ("mass1", "mass2"))
        rows["Masses"] = " and ".join(masses) + " M☉"
        chances = source.get("classification", {}) | source["properties"]
        if likely := [f"{name} {value:.0%}" for name, value in chances.items() if value >= 0.05]:
            rows["Source"] = ", ".join(likely)
    if (origin := localization.trigger.origin) and origin.far:
        rows["False alarms"] = f"{origin.far * 365.25 * 86400:.2g} a year, as the search states"
    return rows


def detector_numbers(localization: Localization, name: str) -> str:
    parts = [f"SNR {localization.snr[name]:.1f}"]
    if (value := localization.checks.get("chi_squared", {}).get(name)) is not None:
        parts.append(f"reduced χ² {value:.1f} (near 1 for a good fit)")
    if (drift := localization.checks.get("drift", {}).get(name, 1)) != 1:
        parts.append(f"PSD multiplied by {drift:.2f} for drift")
    return ", ".join(parts) + "."


def source_rows(source: Mapping[str, Any]) -> Rows:
    rows = {
        _SOURCE.get(name, name): "{median:z.{n}g} ({low:z.{n}g} to {high:z.{n}g})".format(
            **interval, n=4 if name in ("chirp_mass", "lambda_tilde") else 3
        )
        for name, interval in source.get("source", {}).items()
    }
    chances = source.get("classification", {}) | source.get("properties", {})
    return rows | {name: f"{value:.2f}" for name, value in chances.items()}


def candidate_rows(localization: Localization) -> Rows:
    return {
        candidate_mark(there).name: f"At the {there['credible_level']:.1%} credible level, with sky odds of "
        f"{rounded_odds(there['odds_sky'])}. The source would be {rounded(there['distance_mpc']['mean'])} ± "
        f"{rounded(there['distance_mpc']['std'])} Mpc away."
        for there in localization.counterparts
    }


def convergence_rows(localization: Localization) -> Rows:
    diagnostics = {
        name.replace("_", " ").capitalize().replace("R hat", "R-hat"): _diagnostic(value)
        for name, value in localization.diagnostics.items()
    }
    rows = {
        "Converged": "Yes" if localization.converged else "NO",
        "Effective samples": f"{localization.effective_samples:,.0f}",
        **diagnostics,
        "ln Bayes factor, signal against noise": f"{localization.log_bsn:.1f}",
    }
    if len(localization.detectors) > 1 and math.isfinite(localization.log_bci):
        rows["ln Bayes factor, coherent against incoherent"] = f"{localization.log_bci:.1f}"
    return rows | {"Time to the map": f"{localization.seconds['total']:.2f} s, {localization.kernel} kernel"}


def _diagnostic(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.4g}"


def setting_rows(localization: Localization, settings: Settings) -> Rows:
    """The model, the template, and the settings that differ from the defaults."""
    given, used = localization.trigger.template, localization.template
    top = f" to {used.f_high:.4g} Hz" if used.f_high else " Hz up"
    return {
        "Signal model": str(localization.model.get("name", "")),
        "Waveform": f"{used.waveform}, from {used.f_low:.4g}{top}",
        "Trigger's template": f"{given.mass1:.5g} and {given.mass2:.5g} M☉ in the detector frame",
        **dict(_flattened(settings.changes())),
    }


def all_settings(settings: Settings) -> Rows:
    return dict(_flattened(asdict(settings)))


def _flattened(tables: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for section, table in json.loads(json_text(tables)).items():
        for key, value in table.items():
            yield f"{section}.{key}", "auto" if value is None else json.dumps(value, ensure_ascii=False)
