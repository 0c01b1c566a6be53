"""What each warning's code means for whoever holds the map, and the verdict that the codes add up to.

A map's header has only the codes, since the sentences may name files and masses. So these words must stand
without the sentences. docs/reference/warnings.md lists the same codes, the grave ones in bold.
"""

from collections.abc import Collection
from typing import Literal, NamedTuple


class Advice(NamedTuple):
    means: str
    do: str


class Verdict(NamedTuple):
    level: Literal["good", "caution", "bad"]
    words: str


# The map may be wrong.
GRAVE = {
    "no-signal": Advice(
        "The data show no clear signal, so the map is mostly the prior.",
        "Check the trigger's time and masses.",
    ),
    "earth-rotation": Advice(
        "The Earth turns during this long signal, which the map ignores.", "Raise --f-low."
    ),
    "louder-peak": Advice("A louder peak nearby may be the signal.", "Check the time and the clocks."),
    "time-edge": Advice(
        "The time prior cuts the posterior off.", "Correct the time, or raise prior.time_window."
    ),
    "distance-edge": Advice("The distance prior cuts the posterior off.", "Widen the distance limits."),
    "mass-bound": Advice("The mass prior cuts the posterior off.", "Widen the limits on the masses."),
    "poor-template": Advice(
        "Other masses fit much better than the trigger's.",
        "Give detector-frame masses, or use --config online.",
    ),
    "poor-fit": Advice(
        "The best signal does not fit the data.", "Look for a glitch and --gate it, or check the masses."
    ),
    "snr-mismatch": Advice("The trigger states another SNR.", "Use the search's own data and band."),
    "incoherent": Advice(
        "The detectors disagree about the source.", "Check their clocks, or use --disable-detector."
    ),
    "impossible-delay": Advice(
        "The peaks are further apart than light takes between the detectors.",
        "Check their clocks, or use --disable-detector.",
    ),
    "transient": Advice("A glitch may be left in the data.", "Remove it with --gate."),
    "psd-mismatch": Advice("The PSD does not fit the data.", "Give the right PSD, or none."),
    "unsteady-noise": Advice(
        "The noise near the trigger differs from its estimated PSD.", "Give a PSD of that time."
    ),
    "no-noise": Advice(
        "The strain holds almost none of the noise in its PSD.",
        "Unless it is a noise-free injection, give the right PSD.",
    ),
    "short-series": Advice("An SNR series is too short, and rules out part of the sky.", "Add --strain."),
    "not-converged": Advice("The sampling has not converged.", "Raise sampler.max_calls or model.max_draws."),
    "few-draws": Advice("Too few draws count, so the map may be too narrow.", "Raise model.realisations."),
    "plain-model": Advice(
        "The signal is too loud for a model without harmonics and precession.", "Use --config full."
    ),
    "expansion-error": Advice("The sum over masses and spins is rough.", "Raise model.realisations."),
}
# The map may be right, but nothing is likely to be there.
NOT_ASTROPHYSICAL = {
    "hardware-injection": Advice("A signal was injected into a detector at this time.", "Do not observe."),
    "time-slide": Advice("The trigger is from a time slide, so it is background.", "Do not observe."),
}
MILD = {
    "time-shifted": Advice("The signal was found away from the trigger's time.", "Check the time."),
    "rough-psd": Advice("A PSD was estimated from little data.", "Add data, or give --psd."),
    "band-cut": Advice("Part of the signal's band is left out.", "Give more strain, or a wider PSD."),
    "band-passed": Advice("The strain was filtered, so some signal is lost.", "Give unfiltered strain."),
    "gated-signal": Advice("A gate covers part of the signal.", "Expect a broader map."),
    "detector-left-out": Advice("A detector's data are missing or vetoed.", "Expect a broader map."),
    "one-detector": Advice(
        "Only one detector has data, so the map is very broad.",
        "Make sure that the signal is no glitch.",
    ),
    "damaged-frame": Advice("A strain file is damaged, and is treated as a gap.", "Copy it again."),
    "missing-channel": Advice(
        "Some frames lack the strain or its state vector.", "Check the frames and --channel."
    ),
    "dominant-mode-only": Advice("Only the signal's dominant mode was used.", "Add --strain."),
    "rebuilt-series": Advice("An SNR series was rebuilt, so the map is approximate.", "Add --strain."),
    "spins-ignored": Advice("The template's in-plane spins were ignored.", "Add --strain."),
    "tides-ignored": Advice("The template's tides were ignored.", "Name a tidal approximant."),
    "flag-overruled": Advice("Another flag or a config left a flag without effect.", "Remove one of them."),
    "few-draws-at-counterpart": Advice(
        "The samples at a candidate rest on few draws.", "Raise model.realisations and model.effective_draws."
    ),
    "short-envelope": Advice("A calibration envelope was extrapolated.", "Give a wider one."),
    "prior-decides": Advice(
        "The prior decides what the source is.", "Treat the source's properties with care."
    ),
    "unusual-source": Advice(
        "The source has an unusual mass or spin.", "Treat the source's properties with care."
    ),
    "broad-distance": Advice(
        "In part of the sky the distance is too broad for the map's format.", "Take it from --samples."
    ),
    "unresolved": Advice("The posterior is narrower than the map's finest cell.", "Use --samples."),
    "gate-unused": Advice("A gate lies outside the data.", "Check --gate."),
    "unknown-key": Advice("A key of the trigger was ignored.", "Check the file."),
    "encoding": Advice("A file's encoding was guessed.", "Check its accented names."),
    "several-spectra": Advice("A file holds several spectra, and one was picked.", "Check the file."),
    "galaxy-columns": Advice("A column of the galaxy table was guessed.", "Check the table."),
    "slow-kernel": Advice("The compiled kernel was missing.", "Reinstall fastsky with a C compiler."),
    "other": Advice("The program that made the map added a warning.", "Read that run's summary."),
}
_UNKNOWN = Advice("This version of fastsky does not know this warning.", "Read that run's summary.")


def advice(code: str) -> Advice:
    return (GRAVE | NOT_ASTROPHYSICAL | MILD).get(code, _UNKNOWN)


def is_mild(code: str) -> bool:
    """A code from a later version counts as grave."""
    return code in MILD


def gravest_first(codes: Collection[str]) -> list[str]:
    return sorted(codes, key=lambda code: (code != "no-signal", is_mild(code)))


def verdict(codes: Collection[str]) -> Verdict:
    if "no-signal" in codes:
        return Verdict("bad", "Do not use this map: no signal was found")
    if not NOT_ASTROPHYSICAL.keys().isdisjoint(codes):
        return Verdict("bad", "Do not observe: the signal may not be astrophysical")
    if not all(map(is_mild, codes)):
        return Verdict("bad", "Do not trust this map: it may be wrong")
    if codes:
        return Verdict("caution", "Usable, with care")
    return Verdict("good", "Looks good: no check found a fault")


def warning_records(codes: Collection[str]) -> dict[str, list[str]]:
    """The two keys by which any JSON about a map gives its warnings."""
    return {"warnings": [advice(code).means for code in codes], "warning_codes": list(codes)}


def warning_lines(codes: Collection[str]) -> list[str]:
    """For a terminal. There are none without a warning."""
    lines = [f"Warning   {code}: {' '.join(advice(code))}" for code in gravest_first(codes)]
    return [f"Verdict   {verdict(codes).words}.", *lines] if lines else []
