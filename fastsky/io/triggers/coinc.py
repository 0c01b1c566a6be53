"""Coincs in a LIGO-LW document, as gstlal, PyCBC, MBTA, SPIIR and SGNL write them."""

import os
from collections import defaultdict
from functools import cached_property
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.core.event import Origin, Spectrum, Trigger
from fastsky.core.gps import parse_gps
from fastsky.files.paths import local_path
from fastsky.io.ligolw import Document, Row
from fastsky.io.spectra.psd import document_spectra, read_spectra
from fastsky.io.triggers.base import Overrides, TriggerFile, row_id, stated_rate
from fastsky.io.triggers.inspiral import inspiral_trigger, is_conjugated, pipeline_name


class CoincFile(TriggerFile):
    def __init__(self, document: Document) -> None:
        self.name = document.name
        self._document = document
        self._singles = document.table("sngl_inspiral")
        if not len(self._singles):
            raise InputError(
                f"{self.name} has no sngl_inspiral rows, so it holds no template. "
                "Give a compact-binary search's coinc file."
            )
        self._places = {key: place for place, key in enumerate(self._ids("sngl_inspiral", "event_id"))}
        self._members: dict[str, list[str]] = defaultdict(list)
        links = self._ids("coinc_event_map", "coinc_event_id"), self._ids("coinc_event_map", "event_id")
        for coinc, event, table in zip(
            *links, document.table("coinc_event_map").column("table_name"), strict=True
        ):
            if table.lower().removesuffix(":table") in ("sngl_inspiral", ""):
                self._members[coinc].append(event)
        self._coincs = self._inspiral_coincs()
        self.ids = list(self._coincs)
        if not self.ids:
            raise InputError(
                f"{self.name} has no inspiral coinc in its coinc_event table. Give a file with one."
            )
        self._series = {
            row_id(series.params["event_id"].strip('"')): series
            for series in document.series
            if series.kind.endswith("TimeSeries") and "event_id" in series.params
        }
        programs = document.table("process").column("program")
        self._programs = dict(zip(self._ids("process", "process_id"), programs, strict=True))

    def spectra(self, key: str) -> dict[str, Spectrum]:
        if self._embedded_spectra:
            return dict(self._embedded_spectra)
        spectra: dict[str, Spectrum] = {}
        for row in self._rows(key):
            name = row.get("ifo", "").strip().upper()
            if reference := self._reference_psds.get(row_id(row.get("process_id", ""))):
                spectra |= {ifo: psd for ifo, psd in self._referred_spectra(reference).items() if ifo == name}
        return spectra

    def offsets(self, key: str) -> dict[str, int]:
        slide = row_id(self._coinc(key).get("time_slide_id", ""))
        if slide not in self._slides and slide not in ("", "0"):
            raise InputError(
                f"{self._where(key)} uses time slide {slide[:20]!r}, which its time_slide table lacks."
            )
        try:
            offsets = {name: parse_gps(offset or "0") for name, offset in self._slides.get(slide, {}).items()}
        except ValueError as error:
            raise InputError(f"{self._where(key)} has a damaged time slide: {error}.") from None
        names = [row.get("ifo", "").strip().upper() for row in self._rows(key)]
        return {name: offsets.get(name, 0) for name in names} if any(map(offsets.get, names)) else {}

    def convention_problem(self, key: str) -> str | None:
        if is_conjugated(*self._writers(key)) is not None:
            return None
        return (
            f"{self._where(key)} comes from the program {self._writers(key)[0][:40]!r}, whose phase "
            "convention is unknown. Give --strain, or name pycbc or gstlal_inspiral in its process table."
        )

    def _build(self, key: str, template: Overrides) -> Trigger:
        return inspiral_trigger(
            self._rows(key),
            [self._series.get(event) for event in self._members[key]],
            label=key,
            origin=Origin(stated_rate(self._rates.get(key, "")), pipeline_name(*self._writers(key))),
            conjugated=bool(is_conjugated(*self._writers(key))),
            offsets=self.offsets(key),
            template=template,
            where=self._where(key),
        )

    def _where(self, key: str) -> str:
        return f"{self.name}, coinc {key}" if len(self) > 1 else self.name

    def _ids(self, table: str, column: str) -> list[str]:
        return [row_id(text) for text in self._document.table(table).column(column)]

    def _coinc(self, key: str) -> Row:
        return self._document.table("coinc_event").row(self._coincs[key])

    def _rows(self, key: str) -> list[Row]:
        events = self._members[key]
        if not events or any(event not in self._places for event in events):
            raise InputError(
                f"{self._where(key)} lacks sngl_inspiral rows for its coinc. The file is incomplete."
            )
        return [self._singles.row(self._places[event]) for event in events]

    def _writers(self, key: str) -> list[str]:
        """Names that may tell the pipeline, the surest first. MBTA has only its rows' search column."""
        rows = self._rows(key)
        programs = [
            self._programs.get(row_id(row.get("process_id", "")), "") for row in [self._coinc(key), *rows]
        ]
        return programs + [row.get("search", "") for row in rows]

    def _inspiral_coincs(self) -> dict[str, int]:
        """Each coinc's row by ID. Other kinds of coinc link injections to triggers."""
        definer = self._document.table("coinc_definer")
        kinds = zip(definer.column("search"), definer.column("search_coinc_type"), strict=True)
        other = {
            key
            for key, (search, kind) in zip(self._ids("coinc_definer", "coinc_def_id"), kinds, strict=True)
            if (search.lower(), kind) != ("inspiral", "0")
        }
        coincs: dict[str, int] = {}
        definitions = self._ids("coinc_event", "coinc_def_id")
        for place, key in enumerate(self._ids("coinc_event", "coinc_event_id")):
            if definitions[place] in other:
                continue
            # IDs name output files, so nothing but a number will do.
            if not (key.isascii() and key.isdigit() and len(key) < 20) or key in coincs:
                raise InputError(f"{self.name}: coinc_event_id {key[:20]!r} is repeated or is not a number.")
            coincs[key] = place
        return coincs

    @cached_property
    def _rates(self) -> dict[str, str]:
        """Every pipeline keeps its rate in combined_far. The column false_alarm_rate holds other things."""
        rates = self._document.table("coinc_inspiral").column("combined_far")
        return dict(zip(self._ids("coinc_inspiral", "coinc_event_id"), rates, strict=True))

    @cached_property
    def _slides(self) -> dict[str, dict[str, str]]:
        table = self._document.table("time_slide")
        slides: dict[str, dict[str, str]] = {}
        keys = self._ids("time_slide", "time_slide_id")
        for key, name, offset in zip(keys, table.column("instrument"), table.column("offset"), strict=True):
            slides.setdefault(key, {})[name.strip().upper()] = offset
        return slides

    @cached_property
    def _embedded_spectra(self) -> dict[str, Spectrum]:
        return document_spectra(self._document)

    @cached_property
    def _reference_psds(self) -> dict[str, str]:
        table = self._document.table("process_params")
        rows = zip(
            self._ids("process_params", "process_id"),
            table.column("param"),
            table.column("value"),
            strict=True,
        )
        return {process: value for process, param, value in rows if param == "--reference-psd"}

    def _referred_spectra(self, reference: str) -> dict[str, Spectrum]:
        """Offline searches name their PSD file, relative to where they ran or to the coinc file."""
        named = local_path(reference)
        for path in (Path(self.name).parent / named, named):
            if os.path.isfile(path):  # noqa: PTH113 (never raises, whatever the name)
                return read_spectra([path])
        return {}
