"""Measure refinement and the three marginalisations. Prints the tables of docs/evidence/models.md."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from benchmarks.harness import case_files, heading, require_data, row
from fastsky import read_event
from fastsky.pipeline import localize
from tests.helpers import curves as helpers

BINARIES = helpers.NEUTRON_STARS, helpers.MIXED, helpers.BLACK_HOLES, helpers.HEAVY
MODELS = {"plain": (), **{name: (name,) for name in helpers.EVERYTHING}, "all three": helpers.EVERYTHING}
CASES = "paper-calibration", "paper-hlv", "bns-hlv", "loud-hlv", "GW150914", "GW170817"
TRIALS = 10


def likelihood() -> None:
    names = list(MODELS)[1:]
    heading("Largest error in ln L over 200 posterior samples at SNR 25", "Masses", *names)
    for template in BINARIES:
        data = helpers.refine(helpers.conditioned(template, 25, seed=1), helpers.settings_with())
        choices = (helpers.settings_with(marginalize=MODELS[name]) for name in names)
        errors = (np.abs(helpers.likelihood_errors(data, settings, rows=200)).max() for settings in choices)
        row(f"{template.mass1:g} + {template.mass2:g}", *(f"{error:.3f}" for error in errors))


def refinement() -> None:
    snrs = 12, 20
    title = "From a template that loses 15%: fits that reach the true template's SNR (worst difference)"
    heading(title, "Masses", *(f"SNR {snr}" for snr in snrs))
    for template in BINARIES:
        cells = []
        for snr in snrs:
            gains = []
            for seed in range(TRIALS):
                data = helpers.conditioned(template, snr, seed=seed)
                found = helpers.refine(
                    replace(data, template=helpers.detuned(data, seed)), helpers.settings_with()
                )
                gains.append(helpers.network_snr(found) - helpers.network_snr(data))
            cells.append(f"{sum(gain >= 0 for gain in gains)} of {TRIALS} ({min(gains):+.2f})")
        row(f"{template.mass1:g} + {template.mass2:g}", *cells)


def areas() -> None:
    heading("90% area, square degrees", "Case", *MODELS, "Total variation between seeds")
    for case in CASES:
        event = read_event(*case_files(case))
        maps = [
            localize(event, helpers.settings_with(None, marginalize=names)).skymap
            for names in MODELS.values()
        ]
        others = (helpers.settings_with(None, seed, marginalize=helpers.EVERYTHING) for seed in (1, 2))
        repeats = [maps[-1], *(localize(event, settings).skymap for settings in others)]
        # The order at which the 90% region holds 400 to 1600 pixels, as far as memory allows.
        order = min(int(np.ceil(np.log(400 * 41253 / 12 / maps[-1].area(0.9)) / np.log(4))), 10)
        noise = max(helpers.total_variation(*pair, order) for pair in combinations(repeats, 2))
        row(case, *(f"{skymap.area(0.9):.3g}" for skymap in maps), f"{noise:.3f}")


if __name__ == "__main__":
    require_data()
    likelihood()
    areas()
    refinement()
