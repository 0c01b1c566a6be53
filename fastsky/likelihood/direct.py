"""The likelihood from its definition, with LAL's waveform and geometry. It is slow, and it is the judge."""

from collections.abc import Mapping
from typing import Any

import lal
import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Complexes
from fastsky.core.event import NANOSECONDS
from fastsky.waveforms.generate import polarisations, with_sample


def signal(data: ConditionedData, row: Mapping[str, float], options: Any = None) -> Complexes:
    """h_d(f) for one row of the samples table: (detector, frequency).

    A row may give `time`, in seconds from the trigger, in place of the coarser `geocent_time`.
    `options` is a LAL dictionary of waveform settings.
    """
    template = with_sample(data.template, row)
    plus, cross = polarisations(template, data.band, float(row["inclination"]), float(row["phase"]), options)
    seconds, nanoseconds = divmod(data.gps_ns, NANOSECONDS)
    time = row["time"] if "time" in row else row["geocent_time"] - seconds - nanoseconds / NANOSECONDS
    epoch = lal.LIGOTimeGPS(seconds, nanoseconds) + float(time)
    sidereal = lal.GreenwichMeanSiderealTime(epoch)
    ra, dec, psi = (float(row[name]) for name in ("ra", "dec", "psi"))
    signals = []
    for name in data.detectors:
        site = lal.cached_detector_by_prefix[name]
        f_plus, f_cross = lal.ComputeDetAMResponse(site.response, ra, dec, psi, sidereal)
        arrival = time + lal.TimeDelayFromEarthCenter(site.location, ra, dec, epoch)
        shift = np.exp(-2j * np.pi * arrival * data.band.frequencies)
        signals.append((f_plus * plus + f_cross * cross) * shift)
    return np.array(signals) / row["distance"]


def log_likelihood(data: ConditionedData, row: Mapping[str, float], options: Any = None) -> float:
    """(d|h) - (h|h)/2, summed over the detectors."""
    model = signal(data, row, options)
    return float(np.sum(data.weights * ((data.strain - model / 2) * model.conj()).real))
