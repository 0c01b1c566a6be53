"""A simulated event on disk, in the forms that users have."""

import json
from dataclasses import asdict
from pathlib import Path

import lal
import numpy as np

from fastsky.core.detectors import lal_time
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Event, Strain, Template
from fastsky.core.gps import format_gps
from fastsky.files.atomic import atomic_path, check_outputs, make_folder, write_file
from fastsky.files.text import read_text
from fastsky.simulation.injection import Truth
from fastsky.simulation.signal import Source

FORMAT_VERSION = 1
_CHANNEL = "SIM-STRAIN"


def _write_frame(detector: str, strain: Strain, path: Path) -> None:
    import lalframe

    start = lal_time(strain.start_ns)
    count = len(strain.samples)
    series = lal.CreateREAL8TimeSeries(
        f"{detector}:{_CHANNEL}", start, 0, 1 / strain.rate, lal.StrainUnit, count
    )
    series.data.data = strain.samples
    frame = lalframe.FrameNew(start, count / strain.rate, "fastsky", 0, 0, 0)
    lalframe.FrameAddREAL8TimeSeriesProcData(frame, series)
    try:
        lalframe.FrameWrite(frame, str(path))
    except RuntimeError:
        raise InputError(
            f"LAL could not write the {detector} frame in {path.parent}. Try --format hdf5."
        ) from None


def _write_hdf5(detector: str, strain: Strain, path: Path) -> None:
    """As gwpy lays it out."""
    import h5py

    name = f"{detector}:{_CHANNEL}"
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset(name, data=strain.samples)
        dataset.attrs.update(
            x0=strain.start_ns / NANOSECONDS,
            dx=1 / strain.rate,
            xunit="s",
            unit="strain",
            name=name,
            channel=name,
        )


STRAIN_WRITERS = {"gwf": _write_frame, "hdf5": _write_hdf5}


def _frame_name(detector: str, strain: Strain, suffix: str) -> str:
    seconds = round(len(strain.samples) / strain.rate)
    return f"{detector[0]}-{detector}_SIM-{strain.start_ns // NANOSECONDS}-{seconds}.{suffix}"


def _write_json(path: Path, time_key: str, gps_ns: int, values: dict[str, object]) -> None:
    # The time goes in as digits: a float would lose the nanoseconds.
    rest = json.dumps(values, indent=2).removeprefix("{")
    write_file(path, f'{{\n  "{time_key}": {format_gps(gps_ns)},{rest}\n'.encode())


def _template_fields(template: Template) -> dict[str, object]:
    fields = {key: value for key, value in asdict(template).items() if value}
    return fields | {"approximant": template.waveform}


def write_event(
    event: Event, truth: Truth, folder: Path, strain_format: str = "gwf", coinc: bool = False
) -> list[Path]:
    """Write strain, PSDs, truth.json and, last of all, trigger.json. Returns the files."""
    make_folder(folder)
    check_outputs({"-o": folder / "trigger.json"})
    frames = {
        name: folder / _frame_name(name, strain, strain_format) for name, strain in event.strain.items()
    }
    # Strain of an earlier simulation would be read together with this one's.
    if stale := sorted(set(folder.glob("?-??_SIM-*")) - set(frames.values())):
        raise InputError(
            f"{folder} holds {stale[0].name} from another simulation. Empty it, or choose another."
        )
    written = []
    for name, strain in event.strain.items():
        written += [frames[name], folder / f"{name}-psd.txt"]
        with atomic_path(written[-2]) as path:
            STRAIN_WRITERS[strain_format](name, strain, path)
        with atomic_path(written[-1]) as path:
            table = np.column_stack([event.spectra[name].frequencies, event.spectra[name].values])
            np.savetxt(path, table, fmt=("%.3f", "%.8e"), header="frequency/Hz PSD/(1/Hz)")
    if coinc:
        from fastsky.simulation.coinc import write_coinc

        written.append(folder / "coinc.xml.gz")
        with atomic_path(written[-1]) as path:
            write_coinc(event, path)
    written += [folder / "truth.json", folder / "trigger.json"]
    source = {key: value for key, value in asdict(truth.source).items() if key != "time"}
    facts = {"format_version": FORMAT_VERSION, **source, "snr": truth.snr, **_template_fields(truth.template)}
    _write_json(written[-2], "geocent_time", truth.geocent_ns, facts)
    _write_json(written[-1], "gps_time", event.trigger.gps_ns, _template_fields(event.trigger.template))
    return written


def read_truth(path: Path) -> tuple[float, float, float]:
    """RA and Dec in radians, and the distance in Mpc."""
    text = read_text(path)
    try:
        facts = json.loads(text)
        source = Source(float(facts["ra"]), float(facts["dec"]), 0, 0, 0, float(facts["distance"]))
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"{path} must be JSON with ra, dec and distance, as fastsky simulate writes it."
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return source.ra, source.dec, source.distance
