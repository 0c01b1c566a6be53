"""Input files for the readers' tests, written by other libraries than ours."""

import h5py
import lal
import lalframe
import numpy as np
import pytest

from fastsky.core.errors import InputError

START = 1_400_000_000
SECOND = 10**9
RATE = 256

# The same text as editors, Windows and spreadsheets save it.
SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian, no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n \n" + text.replace("\n", "\n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}
each_saving = pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)


def refusal(call, *args, **kwargs):
    """The one line with which a call refuses its input."""
    with pytest.raises(InputError) as caught:
        call(*args, **kwargs)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def samples(first, last, rate=RATE):
    """Strain from `first` to `last` seconds after START. Each value tells its own time."""
    return 1e-21 * (1 + np.arange(round(first * rate), round(last * rate)) / rate)


def span(first, last):
    return (START + first) * SECOND, (START + last) * SECOND


def write_gwosc(folder, detector, first, last, rate=RATE, quality=None, injections=None, values=None):
    path = folder / f"{detector[0]}-{detector}_GWOSC_TEST-{START + first}-{last - first}.hdf5"
    with h5py.File(path, "w") as file:
        file["meta/Detector"] = detector
        file["strain/Strain"] = samples(first, last, rate) if values is None else values
        file["strain/Strain"].attrs.update(Xstart=START + first, Xspacing=1 / rate)
        for group, stem, mask in (("simple", "DQ", quality), ("injections", "Inj", injections)):
            if mask:
                file[f"quality/{group}/{stem}Shortnames"] = np.array(mask[0], "S")
                file[f"quality/{group}/{stem}mask"] = np.array(mask[1], "u4")
                file[f"quality/{group}/{stem}mask"].attrs.update(Xstart=START + first, Xspacing=1.0)
    return path


def make_frame(first, last, channels):
    """`channels` maps names to arrays, which set each one's type and rate."""
    epoch = lal.LIGOTimeGPS(START + first)
    frame = lalframe.FrameNew(epoch, last - first, "test", 0, 0, 0)
    for name, values in channels.items():
        kind = {"float64": "REAL8", "float32": "REAL4", "uint32": "UINT4", "int32": "INT4"}[values.dtype.name]
        step = (last - first) / len(values)
        series = getattr(lal, f"Create{kind}TimeSeries")(
            name, epoch, 0, step, lal.DimensionlessUnit, len(values)
        )
        series.data.data = values
        getattr(lalframe, f"FrameAdd{kind}TimeSeriesProcData")(frame, series)
    return frame


def write_frame(path, first, last, channels):
    lalframe.FrameWrite(make_frame(first, last, channels), str(path))
    return path


def write_seconds(folder, detector, seconds, state=lambda second: 0x7FF):
    """Low-latency frames, one per second, with a state vector."""
    folder.mkdir(parents=True, exist_ok=True)
    virgo = detector == "V1"
    strain, vector = (
        ("Hrec_hoft_16384Hz", "DQ_ANALYSIS_STATE_VECTOR")
        if virgo
        else ("GDS-CALIB_STRAIN", "GDS-CALIB_STATE_VECTOR")
    )
    return [
        write_frame(
            folder / f"{detector[0]}-{detector}_llhoft-{START + second}-1.gwf",
            second,
            second + 1,
            {
                f"{detector}:{strain}": samples(second, second + 1),
                f"{detector}:{vector}": np.full(16, state(second), "f4" if virgo else "u4"),
            },
        )
        for second in seconds
    ]


def write_coincs(path, program="pycbc", count=1, slide=0.0, f0=0.0, base64=False, psds=True, reference=None):
    """H1-L1 coincs with IDs from 7 and SNR series, written by igwn_ligolw. Returns the series as stored."""
    from igwn_ligolw import ligolw, lsctables, utils

    from fastsky.simulation.coinc import series_xml  # LAL's own writer, wherever this LALSuite keeps it

    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())

    def table(kind, rows):
        made = root.appendChild(kind.new())
        blank = dict.fromkeys(name.rpartition(":")[2] for name in kind.validcolumns)
        made.extend(made.RowType(**blank | row) for row in rows)

    stored = (1 + 2j) * np.exp(-((np.arange(9) - 4.0) ** 2)).astype("f4")
    sites = ("H1", "L1")
    events = [
        (2 * coinc + place, 7 + coinc, name) for coinc in range(count) for place, name in enumerate(sites)
    ]
    singles = [
        {
            "event_id": event, "process_id": 0, "ifo": name, "mass1": 23.0 + coinc, "mass2": 20.0,
            "spin1z": 0.25, "snr": 10.0, "coa_phase": 0.5,
            "end_time": START + 13 + coinc - (int(slide) if name == "L1" else 0),
            "end_time_ns": 123_456_789, "f_final": 0.0, "search": 'with "quotes", commas and a \\',
        }
        for event, coinc, name in events
    ]  # fmt: skip
    table(lsctables.ProcessTable, [{"process_id": 0, "program": program}])
    table(lsctables.ProcessParamsTable, [{"process_id": 0, "param": "--reference-psd", "value": reference}])
    table(lsctables.SnglInspiralTable, singles)
    table(
        lsctables.CoincDefTable,
        [{"coinc_def_id": kind, "search": "inspiral", "search_coinc_type": kind} for kind in (0, 1)],
    )
    kinds = {7 + coinc: 0 for coinc in range(count)} | {999: 1}
    table(
        lsctables.CoincTable,
        [
            {"coinc_event_id": key, "coinc_def_id": kind, "process_id": 0, "time_slide_id": 3}
            for key, kind in kinds.items()
        ],
    )
    table(
        lsctables.CoincMapTable,
        [
            {"coinc_event_id": coinc, "event_id": event, "table_name": "sngl_inspiral"}
            for event, coinc, _ in events
        ],
    )
    table(
        lsctables.TimeSlideTable,
        [
            {"time_slide_id": 3, "instrument": name, "offset": offset}
            for name, offset in zip(sites, (0.0, slide), strict=True)
        ],
    )
    encoding = "base64" if base64 else "Text"
    for row in singles:
        epoch = lal.LIGOTimeGPS(row["end_time"], row["end_time_ns"]) - 4 / 512
        series = lal.CreateCOMPLEX8TimeSeries("snr", epoch, 0, 1 / 512, lal.DimensionlessUnit, len(stored))
        series.data.data = stored
        element = root.appendChild(series_xml.build_COMPLEX8TimeSeries(series, encoding=encoding))
        element.appendChild(ligolw.Param.from_pyvalue("event_id", row["event_id"]))
    spectra = {}
    for name in sites if psds else ():
        spectra[name] = lal.CreateREAL8FrequencySeries("psd", 0, f0, 4.0, lal.SecondUnit, 8)
        spectra[name].data.data = 1e-46 * np.arange(1.0, 9.0)
    series_xml.make_psd_xmldoc(spectra, root, encoding=encoding)
    utils.write_filename(document, str(path))
    return stored
