"""From the command line's files to an Event."""

import os
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from typing import TypeVar

from fastsky.conditioning.segment import needed_span
from fastsky.core.errors import InputError
from fastsky.core.event import Event, Spectrum, Strain, Trigger
from fastsky.core.gps import format_gps
from fastsky.core.notices import collect_warnings, log, warn
from fastsky.files.paths import PathLike, known_detectors, split_detector
from fastsky.io.spectra.envelope import read_envelopes
from fastsky.io.spectra.psd import read_spectra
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
Value = TypeVar("Value")


def read_event(
    trigger: PathLike | Trigger | TriggerFile,
    strain: Arguments = (),
    psd: Arguments = (),
    *,
    asd: Arguments = (),
    channel: Arguments = (),
    calibration: Arguments = (),
    settings: Settings | None = None,
    template: Overrides = None,
    coinc_id: int | str | None = None,
) -> Event:
    """Read everything about one trigger.

    The files are named as on the command line, "[IFO:]PATH", or by a mapping from detector to path.
    `template` overrides fields of the trigger's template. `coinc_id` picks one coinc of many.
    """
    started = time.perf_counter()
    settings = settings or Settings()
    inputs = settings.input
    strain, psd, asd = _listed(strain), _listed(psd), _listed(asd)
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
            found = replace(found, singles={})
            span = needed_span(found, settings.conditioning, bool(psd or asd))
            data = _slid_strain(strain, span, found.gps_ns, _listed(channel), inputs, offsets)
            spectra = read_spectra(psd, asd, data)
            if psd or asd:
                _require_spectra(
                    data, spectra, "has strain", ", or give no PSD at all to have them estimated"
                )
        else:
            data = {}
            found, spectra = _without_strain(found, file, key, read_spectra(psd, asd, found.singles), inputs)
        used = data.keys() or found.singles.keys()
        for name in dict.fromkeys(split_detector(argument)[0] for argument in [*psd, *asd]):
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


def _trigger_file(trigger: PathLike | Trigger | TriggerFile) -> TriggerFile:
    if isinstance(trigger, TriggerFile):
        return trigger
    return _InMemory(trigger) if isinstance(trigger, Trigger) else read_triggers(trigger)


def _listed(arguments: Arguments) -> list[str]:
    if isinstance(arguments, Mapping):
        return [f"{name}:{os.fspath(path)}" for name, path in arguments.items()]
    return [
        os.fspath(item) for item in ([arguments] if isinstance(arguments, str | os.PathLike) else arguments)
    ]


def _only(detectors: Collection[str], values: Mapping[str, Value]) -> dict[str, Value]:
    return {name: values[name] for name in detectors if name in values}


def _slid_strain(
    arguments: Sequence[str],
    span: Span,
    trigger_ns: int,
    channels: Sequence[str],
    inputs: InputSettings,
    offsets: Mapping[str, int],
) -> dict[str, Strain]:
    """In a time slide each detector's data come from a time of their own, and only the coinc's count."""
    if not offsets:
        return read_strain(arguments, span, trigger_ns, channels=channels, settings=inputs)
    strain = {}
    for name, offset in offsets.items():
        if name not in inputs.disable_detectors:
            alone = replace(
                inputs, disable_detectors=tuple(other for other in known_detectors() if other != name)
            )
            own = span[0] - offset, span[1] - offset
            try:
                read = read_strain(arguments, own, trigger_ns - offset, channels=channels, settings=alone)
            except NoStrainError:
                raise NoStrainError(
                    f"No {name} strain covers its slid time, GPS {format_gps(trigger_ns - offset)}. "
                    f"Give it, or pass --disable-detector {name}."
                ) from None
            strain[name] = slide_strain(read[name], offset)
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
