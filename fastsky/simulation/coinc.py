"""A simulated event as a search uploads it: LIGO-LW XML with SNR series and PSDs."""

from pathlib import Path
from typing import Any

import lal
import numpy as np
from igwn_ligolw import ligolw, lsctables, utils

from fastsky.core.detectors import lal_time
from fastsky.core.event import INTRINSIC_NAMES, NANOSECONDS, Event
from fastsky.simulation.search import MatchedFilter, observed_snr

try:
    from lalmetaio import series as series_xml
except ImportError:  # before LALSuite 8
    from lal import series as series_xml

_SERIES_RATE = 4096  # Hz, at least


def write_coinc(event: Event, path: Path) -> None:
    """Filter the strain with the trigger's template, and write the result as gzipped XML."""
    template = event.trigger.template
    rate = next(iter(event.strain.values())).rate
    trigger = MatchedFilter(event, oversample=max(1, round(_SERIES_RATE / rate))).trigger(template)
    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())

    def add_table(kind: Any, rows: list[dict[str, Any]]) -> None:
        table = root.appendChild(kind.new())
        for values in rows:
            table.append(table.RowType(**dict.fromkeys(table.columnnames) | values))

    def end(gps_ns: int | None) -> dict[str, int]:
        return dict(zip(("end_time", "end_time_ns"), divmod(gps_ns or 0, NANOSECONDS), strict=True))

    singles, names = trigger.singles, ",".join(trigger.singles)
    shared = {name: getattr(template, name) for name in INTRINSIC_NAMES}
    shared |= {"process_id": 0, "f_final": template.f_high}
    ids = {"process_id": 0, "coinc_def_id": 0, "coinc_event_id": 0, "time_slide_id": 0}
    # Readers take the phase convention from the program's name, and ours is PyCBC's.
    add_table(lsctables.ProcessTable, [{"process_id": 0, "program": "pycbc", "comment": "fastsky simulate"}])
    add_table(lsctables.CoincDefTable, [{"coinc_def_id": 0, "search": "inspiral", "search_coinc_type": 0}])
    add_table(lsctables.CoincTable, [ids | {"instruments": names, "nevents": len(singles)}])
    add_table(
        lsctables.CoincInspiralTable,
        [{"coinc_event_id": 0, "ifos": names, "snr": observed_snr(trigger), **end(trigger.gps_ns)}],
    )
    add_table(
        lsctables.TimeSlideTable,
        [{"process_id": 0, "time_slide_id": 0, "instrument": name, "offset": 0.0} for name in singles],
    )
    add_table(
        lsctables.CoincMapTable,
        [{"coinc_event_id": 0, "event_id": k, "table_name": "sngl_inspiral"} for k in range(len(singles))],
    )
    add_table(
        lsctables.SnglInspiralTable,
        [
            shared
            | end(single.gps_ns)
            | {"event_id": k, "ifo": name, "snr": single.snr, "coa_phase": single.phase}
            for k, (name, single) in enumerate(singles.items())
        ],
    )
    for k, single in enumerate(singles.values()):
        values = np.asarray(single.series)
        series = lal.CreateCOMPLEX8TimeSeries(
            "snr", lal_time(single.series_start_ns), 0, single.series_step, lal.DimensionlessUnit, len(values)
        )
        series.data.data = values
        element = root.appendChild(series_xml.build_COMPLEX8TimeSeries(series))
        element.appendChild(ligolw.Param.from_pyvalue("event_id", k))

    spectra = {}
    for name, spectrum in event.spectra.items():
        first, second = spectrum.frequencies[:2]
        spectra[name] = lal.CreateREAL8FrequencySeries(
            "psd", lal_time(trigger.gps_ns), first, second - first, lal.SecondUnit, len(spectrum.values)
        )
        spectra[name].data.data = spectrum.values
    series_xml.make_psd_xmldoc(spectra, root)
    with path.open("wb") as file:
        utils.write_fileobj(document, file, compress="gz")
