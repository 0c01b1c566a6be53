"""The posterior samples, as the HDF5 table that ligo.skymap's tools read."""

import io
from typing import Any

import h5py
import numpy as np

from fastsky import __version__
from fastsky.core.arrays import Reals
from fastsky.core.event import Template
from fastsky.localization import Localization

FORMAT_VERSION = 1


def samples_bytes(localization: Localization) -> bytes:
    """The file of `--samples`."""
    return _table_bytes(localization.samples, localization.template, {})


def counterpart_samples_bytes(localization: Localization) -> bytes:
    """The file of `--counterpart-samples`, which also says where the candidate is."""
    place = localization._settings.source.only_candidate()
    return _table_bytes(localization.counterpart_samples, localization.template, {"counterpart": place})


def _table_bytes(columns: dict[str, Reals], template: Template, notes: dict[str, Any]) -> bytes:
    """The whole file. It is made in memory, since HDF5's file locks fail on some shared disks."""
    if "spin1x" in columns:  # PESummary needs it to convert these; "f_ref" would clash in ligo.skymap
        columns = columns | {"fref": np.full(len(columns["ra"]), template.reference_frequency)}
    table = np.empty(len(columns["ra"]), [(name, "<f8") for name in columns])
    for name, values in columns.items():
        table[name] = values
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(format_version=FORMAT_VERSION, creator=f"fastsky {__version__}")
        dataset = file.create_dataset("posterior_samples", data=table)
        dataset.attrs.update(
            approximant=template.waveform, f_low=template.f_low, f_ref=template.reference_frequency, **notes
        )
        if template.f_high is not None:
            dataset.attrs["f_high"] = template.f_high
    return buffer.getvalue()
