"""The half of sealgw_peer.py that runs in the Python that has SealGW: `fit` a prior, or `localize` with one.

SealGW imports spiir and gstlal, but needs them only for SPIIR's files and for plots. Empty modules take their
place, which can only shorten its start-up, and ligo.skymap, which it imports anyway, reads the trigger.
"""

# ruff: noqa: E402

import argparse
import json
import sys
from pathlib import Path
from types import SimpleNamespace

sys.modules.update({name: SimpleNamespace(chirptime=None) for name in ("gstlal", "spiir", "spiir.io")})

import lal
import lalsimulation
import numpy as np
from ligo.skymap.io import write_sky_map
from ligo.skymap.io.events import Event, ligolw
from sealgw.calculation.multiorder4fits import probskymap2UNIQTable
from sealgw.seal import Seal
from sealgw.simulation.prior_fitting import fitting_abcd, para_conversion

THREADS = 2
HALF_WINDOW = 0.01  # seconds either side of the loudest sample, as in SealGW's examples
SOURCES = 30_000  # this and the SNR bins are those of SealGW's training script
SNR_BINS = np.arange(9, 35, 2)


def template_norms(event: Event, approximant: str, f_low: float) -> np.ndarray:
    """Each detector's SNR for the template overhead and face on at 1 Mpc: SealGW's `sigmas`."""
    template, step = event.template_args, 0.25
    plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
        *(template[f"mass{body}"] * lal.MSUN_SI for body in "12"),
        *(template[f"spin{body}{axis}"] for body in "12" for axis in "xyz"),
        *(1e6 * lal.PC_SI, 0, 0, 0, 0, 0),
        *(step, f_low, template["f_final"], f_low, None),
        lalsimulation.GetApproximantFromString(approximant),
    )
    frequencies = step * np.arange(plus.data.length)
    band = (frequencies >= f_low) & (frequencies <= template["f_final"])
    norms = []
    for psd in (single.psd for single in event.singles):
        noise = np.interp(frequencies[band], psd.f0 + psd.deltaF * np.arange(psd.data.length), psd.data.data)
        norms.append(np.sqrt(4 * step * np.sum(np.abs(plus.data.data[band]) ** 2 / noise)))
    return np.array(norms)


def fit(event: Event, norms: np.ndarray, prior: Path) -> None:
    """SealGW's own fit of its amplitude prior, to sources that have this event's template and spectra.

    They fill the volume that its training fills: out to a third of the network's horizon at SNR 8. With one
    template their SNRs follow from the norms, which saves the waveform that its training makes for each.
    """
    rng = np.random.default_rng(0)
    distance = np.linalg.norm(norms) / 8 / 3 * rng.power(3, SOURCES)
    cos_iota, sin_dec = rng.uniform(-1, 1, (2, SOURCES))
    ra, psi, phase = rng.uniform(0, 2 * np.pi, (3, SOURCES))
    power = np.zeros(SOURCES)
    for single, norm in zip(event.singles, norms, strict=True):
        tensor = lal.cached_detector_by_prefix[single.detector].response
        angles = zip(ra, np.arcsin(sin_dec), psi, strict=True)
        plus, cross = np.transpose([lal.ComputeDetAMResponse(tensor, *each, 0) for each in angles])
        power += norm**2 * ((plus * (1 + cos_iota**2) / 2) ** 2 + (cross * cos_iota) ** 2)
    amplitudes = para_conversion(distance, np.arccos(cos_iota), psi, phase)
    kind = "BNS" if event.template_args["mass1"] < 3 else "BBH"  # where the fit starts from
    coefficients = fitting_abcd(np.column_stack([np.sqrt(power) / distance, *amplitudes]), SNR_BINS, kind)[:4]
    prior.write_text(json.dumps(dict(zip("abcd", coefficients, strict=True), description=kind)))


def localize(event: Event, norms: np.ndarray, prior: Path, out: Path, **settings: int) -> float:
    """Writes the map; returns the seconds of SealGW's call. The phases are PyCBC's, as in its examples."""
    series = [single.snr_series for single in event.singles]
    times = np.concatenate([float(each.epoch) + each.deltaT * np.arange(each.data.length) for each in series])
    snr = np.concatenate([each.data.data for each in series]).astype(complex)
    loudest = times[np.argmax(np.abs(snr))]
    probability, seconds = Seal(str(prior)).localize(
        det_name_list=[single.detector for single in event.singles],
        time_arrays=times,
        snr_arrays=snr,
        max_snr=np.linalg.norm([single.snr for single in event.singles]),
        sigmas=norms,
        ntimes=np.array([each.data.length for each in series]),
        start_time=loudest - HALF_WINDOW,
        end_time=loudest + HALF_WINDOW,
        nthread=THREADS,
        timecost=True,
        **settings,
    )
    # SealGW gives no distance, but the script that compares maps reads these two cards.
    write_sky_map(str(out), probskymap2UNIQTable(probability), nest=True, distmean=0.0, diststd=0.0)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=("fit", "localize"))
    parser.add_argument("coinc")
    parser.add_argument("--approximant", required=True)
    parser.add_argument("--f-low", type=float, required=True)
    parser.add_argument("--prior", type=Path, required=True)
    parser.add_argument("-o", "--out", type=Path, default=Path("sealgw.fits"))
    parser.add_argument("--summary", type=Path, default=Path("sealgw.json"))
    parser.add_argument("--interp-factor", type=int, default=8)
    parser.add_argument("--interp-order", type=int, default=0)
    arguments = parser.parse_args()
    (event,) = ligolw.open(arguments.coinc, psd_file=arguments.coinc, coinc_def=None).values()
    norms = template_norms(event, arguments.approximant, arguments.f_low)
    if arguments.step == "fit":
        fit(event, norms, arguments.prior)
    else:
        settings = {"interp_factor": arguments.interp_factor, "interp_order": arguments.interp_order}
        seconds = localize(event, norms, arguments.prior, arguments.out, **settings)
        arguments.summary.write_text(json.dumps({"seconds": {"localize": seconds}}))


if __name__ == "__main__":
    main()
