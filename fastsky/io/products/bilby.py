"""The posterior as the HDF5 file of a bilby `Result`, written directly: bilby need not be installed."""

import io
import json
import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from fastsky import __version__
from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS
from fastsky.files.paths import PathLike
from fastsky.io.products.bilby_priors import bilby_priors
from fastsky.io.products.summary import json_text, summarize
from fastsky.localization import Localization
from fastsky.source.bilby_names import bilby_columns

FORMAT_VERSION = 1


def check_bilby_name(path: PathLike) -> None:
    """bilby picks its reader by the file's ending."""
    if not str(path).lower().endswith((".hdf5", ".h5")):
        raise InputError(f"bilby could not open {path}. Give --bilby-result a name that ends in .hdf5.")


def bilby_bytes(localization: Localization) -> bytes:
    """The whole file. Its top level may hold only the arguments of bilby's `Result`."""
    posterior = bilby_columns(localization.samples, localization.template)
    priors, fixed = bilby_priors(localization, posterior)
    constraints = [name for name, prior in priors.items() if prior["__name__"] == "Constraint"]
    log_noise = _log_noise_evidence(localization)
    result = {
        "__module__": "bilby.gw.result",
        "__name__": "CompactBinaryCoalescenceResult",
        "version": f"fastsky={__version__}, in bilby's format",  # PESummary looks for the word bilby here
        "label": "".join(each if each.isalnum() else "_" for each in localization.trigger.id or "fastsky"),
        "sampler": "fastsky",
        "sampler_kwargs": {},
        "sampling_time": float(localization.seconds["total"]),
        "posterior": posterior,
        "priors": json.dumps(
            {"__prior_dict__": True, "__module__": "bilby.gw.prior", "__name__": "CBCPriorDict", **priors}
        ),
        "search_parameter_keys": [name for name in priors if name not in (*fixed, *constraints)],
        "fixed_parameter_keys": fixed,
        "constraint_parameter_keys": constraints,
        "use_ratio": True,  # log_likelihood is that of signal over noise
        "log_bayes_factor": localization.log_bsn,
        "log_noise_evidence": log_noise,
        "log_evidence": log_noise + localization.log_bsn,
        "meta_data": {
            "likelihood": _likelihood(localization),
            "fastsky": {
                "format_version": FORMAT_VERSION,
                "summary": json_text(summarize(localization, localization._settings)),
            },
        },
    }
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        _store(file, result)
    return buffer.getvalue()


def _log_noise_evidence(localization: Localization) -> float:
    """-(d|d)/2, as in bilby. SNR series do not give it."""
    data = localization._data
    return math.nan if data is None else -0.5 * float(np.sum(data.weights * np.abs(data.strain) ** 2))


def _likelihood(localization: Localization) -> dict[str, Any]:
    template, data = localization.template, localization._data
    top = template.f_high or math.inf
    detectors: dict[str, dict[str, Any]] = {name: {} for name in localization.detectors}
    for name, (frequencies, values) in _spectra(localization).items():
        detectors[name] = {
            "minimum_frequency": max(template.f_low, frequencies[0]),
            "maximum_frequency": min(top, frequencies[-1]),
            "psd": np.column_stack([frequencies, values]),
        }
    top = max((each["maximum_frequency"] for each in detectors.values() if each), default=top)
    return {
        "waveform_arguments": {
            "waveform_approximant": template.waveform,
            "reference_frequency": float(template.reference_frequency),
            "minimum_frequency": float(template.f_low),
            "maximum_frequency": float(top),
        },
        "interferometers": detectors,
        "trigger_time": localization.trigger.gps_ns / NANOSECONDS,
        **({} if data is None else {"duration": 1 / data.band.step, "delta_f": data.band.step}),
        # The samples hold every one of these.
        **{f"{name}_marginalization": False for name in ("time", "phase", "distance")},
        # PESummary's names for the band.
        "f_low": float(template.f_low),
        "f_start": float(template.f_low),
        "f_final": float(top),
    }


def _spectra(localization: Localization) -> dict[str, tuple[Reals, Reals]]:
    """Each detector's PSD as it was used, so after any correction for drift, in the bins that had weight."""
    data, event, found = localization._data, localization._event, {}
    if data is not None:
        for name, weights in zip(data.detectors, data.weights, strict=True):
            found[name] = data.band.frequencies[weights > 0], 4 * data.band.step / weights[weights > 0]
    elif event is not None:
        for name in localization.detectors:
            frequencies, values = event.spectra[name].frequencies, event.spectra[name].values
            usable = np.isfinite(values) & (values > 0)
            found[name] = frequencies[usable], values[usable]
    return found


def _store(group: h5py.Group, content: Mapping[str, Any]) -> None:
    for key, value in content.items():
        if isinstance(value, Mapping):
            _store(group.create_group(key), value)
        elif isinstance(value, list):  # of names. An empty one would come back as an array, not a list
            group[key] = np.array(value, "S") if value else "__none__"
        else:
            group[key] = value
