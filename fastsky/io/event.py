"""From the command line's files to an Event."""

import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TypeVar

from fastsky.conditioning.segment import needed_span
from fastsky.core.errors import InputError
from fastsky.core.event import Event, Single, Spectrum, Strain, Trigger
from fastsky.core.gps import format_gps
from fastsky.core.notices import collect_warnings, log, warn
from fastsky.files.paths import PathLike, detector_name, known_detectors, split_detector
from fastsky.files.text import Content
from fastsky.io.spectra.envelope import read_envelopes
from fastsky.io.spectra.psd import Argument, read_spectra
from fastsky.io.strain.pieces import Span
from fastsky.io.strain.read import NoStrainError, read_strain, slide_strain
from fastsky.io.triggers.base import Overrides, TriggerFile, make_template
from fastsky.io.triggers.inspiral import without_detectors
from fastsky.io.triggers.read import read_triggers
from fastsky.io.triggers.simple import SimpleTrigger
from fastsky.settings import Settings
from fastsky.settings.input import InputSettings
from fastsky.waveforms.generate import has_tides

Arguments = Sequence[PathLike] | Mapping[str, PathLike] | PathLike
Spectra = Sequence[PathLike | bytes] | Mapping[str, PathLike | bytes] | PathLike | bytes
Value = TypeVar("Value")


def read_event(
    trigger: PathLike | bytes | Trigger | TriggerFile,
    strain: Arguments = (),
    psd: Spectra = (),
    *,
    asd: Spectra = (),
    channel: Arguments = (),
    calibration: Arguments = (),
    settings: Settings | None = None,
    template: Overrides = None,
    coinc_id: int | str | None = None,
) -> Event:
    """Read everything about one trigger.

    The files are named as on the command line, "[IFO:]PATH", or by a mapping from detector to path.
    The trigger and the spectra may also be a file's bytes.
    `template` overrides fields of the trigger's template. `coinc_id` picks one coinc of many.
    """
    started = time.perf_counter()
    settings = settings or Settings()
    inputs = settings.input
    strain, psds, asds = _listed(strain), _spectra(psd, "psd"), _spectra(asd, "asd")
    with collect_warnings() as warnings:
        file = _trigger_file(trigger)
        key = file.select(coinc_id)
        found = without_detectors(file.trigger(key, template), inputs.disable_detectors, file.name)
        if found.template.tidal and not has_tides(found.template.waveform):
            warn(
                "tides-ignored",
                f"{found.template.waveform} has no tides, so lambda1 and lambda2 are ignored. "
                "Use --approximant IMRPhenomXAS_NRTidalv2.",
            )
        offsets = file.offsets(key)
        if offsets:
            slid = ", ".join(
                f"{name} by {format_gps(offset)} s" for name, offset in offsets.items() if offset
            )
            warn("time-slide", f"{file.name}: this coinc is from a time slide ({slid}), so it is background.")
        if strain or inputs.open_data:
            searched = {name: single.channel for name, single in found.singles.items()}
            found = replace(found, singles={name: Single(snr=one.snr) for name, one in found.singles.items()})
            span = needed_span(found, settings.conditioning, bool(psds or asds))
            read = partial(read_strain, strain, channels=_listed(channel), searched=searched)
            data = _slid_strain(read, span, found.gps_ns, inputs, offsets)
            spectra = read_spectra(psds, asds, data, found.gps_ns)
            if psds or asds:
                _require_spectra(
                    data, spectra, "has strain", ", or give no PSD at all to have them estimated"
                )
        else:
            data = {}
            given = read_spectra(psds, asds, found.singles, found.gps_ns)
            found, spectra = _without_strain(found, file, key, given, inputs)
        used = data.keys() or found.singles.keys()
        prefixes = ((each if isinstance(each, tuple) else split_detector(each))[0] for each in [*psds, *asds])
        for name in dict.fromkeys(prefixes):
            if name and name not in used and name not in inputs.disable_detectors:
                warn(
                    "detector-left-out",
                    f"{name} has a spectrum but no {'strain' if data else 'trigger row'}, so it is not used.",
                )
        envelopes = read_envelopes(_listed(calibration))
    return Event(
        found,
        data,
        _only(used, spectra),
        _only(used, envelopes),
        tuple(warnings),
        time.perf_counter() - started,
    )


class _InMemory(TriggerFile):
    def __init__(self, trigger: Trigger) -> None:
        self.name = f"Trigger {trigger.id}" if trigger.id else "The trigger"
        self.ids = [trigger.id or ""]
        self._trigger = trigger

    def _build(self, key: str, template: Overrides) -> Trigger:
        return replace(
            self._trigger, template=make_template(asdict(self._trigger.template), template, self.name)
        )


def _trigger_file(trigger: PathLike | bytes | Trigger | TriggerFile) -> TriggerFile:
    if isinstance(trigger, TriggerFile):
        return trigger
    return _InMemory(trigger) if isinstance(trigger, Trigger) else read_triggers(trigger)


def _items(arguments: Spectra) -> list[tuple[str | None, PathLike | bytes]]:
    """Each argument, with its key if it came in a mapping."""
    if isinstance(arguments, Mapping):
        return list(arguments.items())
    return [
        (None, item)
        for item in ([arguments] if isinstance(arguments, str | os.PathLike | bytes) else arguments)
    ]


def _word(name: str | None, item: PathLike | bytes) -> str:
    if isinstance(item, bytes):
        raise InputError("Only a trigger and spectra can be given as bytes. Name the other files.")
    return os.fspath(item) if name is None else f"{name}:{os.fspath(item)}"


def _listed(arguments: Arguments) -> list[str]:
    return [_word(name, item) for name, item in _items(arguments)]


def _spectra(arguments: Spectra, keyword: str) -> list[Argument]:
    return [
        (name and detector_name(name, keyword), Content(f"{keyword}[{name or index!r}]", item))
        if isinstance(item, bytes)
        else _word(name, item)
        for index, (name, item) in enumerate(_items(arguments))
    ]


def _only(detectors: Collection[str], values: Mapping[str, Value]) -> dict[str, Value]:
    return {name: values[name] for name in detectors if name in values}


def _slid_strain(
    read: Callable[..., dict[str, Strain]],
    span: Span,
    trigger_ns: int,
    inputs: InputSettings,
    offsets: Mapping[str, int],
) -> dict[str, Strain]:
    """In a time slide each detector's data come from a time of their own, and only the coinc's count."""
    if not offsets:
        return read(span, trigger_ns, settings=inputs)
    strain = {}
    for name, offset in offsets.items():
        if name not in inputs.disable_detectors:
            alone = replace(
                inputs, disable_detectors=tuple(other for other in known_detectors() if other != name)
            )
            own = span[0] - offset, span[1] - offset
            try:
                unslid = read(own, trigger_ns - offset, settings=alone)
            except NoStrainError:
                raise NoStrainError(
                    f"No {name} strain covers its slid time, GPS {format_gps(trigger_ns - offset)}. "
                    f"Give it, or pass --disable-detector {name}."
                ) from None
            strain[name] = slide_strain(unslid[name], offset)
    if not strain:
        raise InputError("Every detector in this coinc is disabled. Leave at least one.")
    return strain


def _without_strain(
    trigger: Trigger, file: TriggerFile, key: str, given: dict[str, Spectrum], inputs: InputSettings
) -> tuple[Trigger, dict[str, Spectrum]]:
    """Check that the search's own results can make a map. Given spectra beat the file's."""
    if not trigger.singles:
        if inputs.disable_detectors and not isinstance(file, SimpleTrigger):
            raise InputError(f"Every detector in {file.name} is disabled. Leave at least one.")
        raise InputError(
            f"{file.name} holds only a time and a template. Give the detectors' data with --strain."
        )
    if problem := file.convention_problem(key):
        raise InputError(problem)
    spectra = given if trigger.singles.keys() <= given.keys() else file.spectra(key) | given
    if not spectra.keys() & trigger.singles.keys():
        raise InputError(
            f"{file.name} holds no PSD for {', '.join(trigger.singles)}. Give them with --psd, "
            "or give the data with --strain."
        )
    _require_spectra(trigger.singles, spectra, f"has a row in {file.name}", "")
    log.info("No strain: using the search's results for %s", ", ".join(trigger.singles))
    return trigger, spectra


def _require_spectra(
    detectors: Collection[str], spectra: Mapping[str, Spectrum], why: str, other_way: str
) -> None:
    for name in detectors:
        if name not in spectra:
            raise InputError(
                f"{name} {why} but no PSD. Add --psd {name}:PATH, "
                f"or pass --disable-detector {name}{other_way}."
            )
