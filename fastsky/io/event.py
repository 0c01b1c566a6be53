"""From files, or from what a notebook holds, to an Event."""

import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fastsky.conditioning.segment import needed_span
from fastsky.core.errors import InputError
from fastsky.core.event import Event, Single, Spectrum, Strain, Template, Trigger
from fastsky.core.gps import format_gps
from fastsky.core.notices import collect_warnings, log, warn
from fastsky.files.paths import PathLike, detector_name, known_detectors, split_detector
from fastsky.files.text import Content
from fastsky.io.memory import HeldTrigger, detector_of, held_strain, keyed_trigger, spectrum_text
from fastsky.io.spectra.envelope import read_envelopes
from fastsky.io.spectra.psd import Argument, read_spectra
from fastsky.io.strain.pieces import Span
from fastsky.io.strain.read import NoStrainError, read_strain, slide_strain
from fastsky.io.triggers.base import Overrides, TriggerFile
from fastsky.io.triggers.inspiral import without_detectors
from fastsky.io.triggers.read import read_triggers
from fastsky.io.triggers.simple import SimpleTrigger
from fastsky.settings import Configs, Settings, as_settings
from fastsky.settings.input import InputSettings
from fastsky.waveforms.generate import has_tides

Arguments = Sequence[PathLike] | Mapping[str, PathLike] | PathLike
Data = Any  # like Arguments, but with series among the paths, or for spectra a file's bytes
Triggers = PathLike | bytes | Mapping[str, Any] | Trigger | TriggerFile
Value = TypeVar("Value")


def read_event(
    trigger: Triggers,
    strain: Data = (),
    psd: Data = (),
    *,
    asd: Data = (),
    channel: Arguments = (),
    calibration: Arguments = (),
    settings: Settings | Configs = None,
    template: Overrides = None,
    coinc_id: int | str | None = None,
) -> Event:
    """Read everything about one trigger.

    Files are named as on the command line, "[IFO:]PATH", singly or in a list, or by a mapping from detector
    to path.

    Parameters
    ----------
    trigger : path, bytes, dict or Trigger
        A trigger file, its content, or a dict with the keys of a JSON trigger.
    strain : paths, or a mapping from detector to path or gwpy TimeSeries, optional
        Without it, the trigger's SNR series are used.
    psd, asd : paths, or a mapping from detector to path, bytes or gwpy FrequencySeries, optional
        The noise spectra. Without them, they are estimated from the strain.
    channel : str, list or mapping, optional
        The strain's channel as "IFO:NAME", where a file holds several.
    calibration : paths, optional
        Calibration envelopes to marginalise over.
    settings : Settings, or a config as `load_settings` takes it, optional
        They decide which detectors and how much strain are read.
    template : mapping, optional
        Values that replace fields of the trigger's template, such as ``{"f_low": 25}``.
    coinc_id : int or str, optional
        Picks one coinc from a file of many.

    Returns
    -------
    Event

    Raises
    ------
    InputError
        If an input cannot be read, or the inputs do not fit together.
    """
    started = time.perf_counter()
    settings = as_settings(settings)
    inputs = settings.input
    (files, held), psds, asds = _files_and_series(strain), _spectra(psd, "psd"), _spectra(asd, "asd")
    channels, envelope_files = _listed(channel), _listed(calibration)
    with collect_warnings() as warnings:
        file = _trigger_file(trigger)
        key = file.select(coinc_id)
        found = without_detectors(file.trigger(key, template), inputs.disable_detectors, file.name)
        _warn_if_tides_are_ignored(found.template, settings)
        offsets = file.offsets(key)
        if offsets:
            slid = ", ".join(
                f"{name} by {format_gps(offset)} s" for name, offset in offsets.items() if offset
            )
            warn("time-slide", f"{file.name}: this coinc is from a time slide ({slid}), so it is background.")
        if files or held or inputs.open_data:
            searched = {name: single.channel for name, single in found.singles.items()}
            found = replace(found, singles={name: Single(snr=one.snr) for name, one in found.singles.items()})
            span = needed_span(found, settings.conditioning, bool(psds or asds))
            read = partial(_read_all, held, files, channels=channels, searched=searched)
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
        expected, lacking = {*used, *inputs.disable_detectors}, "strain" if data else "trigger row"
        _warn_of_unused("a spectrum", [*psds, *asds], expected, lacking)
        _warn_of_unused("a calibration envelope", envelope_files, expected, lacking)
        if not data and (channels or settings.conditioning.gates):
            flag = "--channel" if channels else "--gate"
            warn("flag-overruled", f"{flag} has no effect on a search's SNR series. Add --strain.")
        envelopes = read_envelopes(envelope_files)
    return Event(
        found,
        data,
        _only(used, spectra),
        _only(used, envelopes),
        tuple(warnings),
        time.perf_counter() - started,
    )


def _warn_if_tides_are_ignored(template: Template, settings: Settings) -> None:
    # These two choose their own waveform, and say themselves whether that has tides.
    chooses = settings.model.full or "tides" in settings.model.marginalize
    if template.tidal and not (chooses or has_tides(template.waveform)):
        warn(
            "tides-ignored",
            f"{template.waveform} has no tides, so lambda1 and lambda2 are ignored. "
            "Use --approximant IMRPhenomXAS_NRTidalv2.",
        )


def _warn_of_unused(
    what: str, arguments: Sequence[Argument], expected: Collection[str], lacking: str
) -> None:
    """For each detector that an argument names, and that is neither in use nor disabled."""
    prefixes = ((each if isinstance(each, tuple) else split_detector(each))[0] for each in arguments)
    for name in dict.fromkeys(prefixes):
        if name and name not in expected:
            warn("detector-left-out", f"{name} has {what} but no {lacking}, so it is not used.")


def _trigger_file(trigger: Triggers) -> TriggerFile:
    if isinstance(trigger, TriggerFile):
        return trigger
    if isinstance(trigger, Mapping):
        return keyed_trigger(trigger)
    return HeldTrigger(trigger) if isinstance(trigger, Trigger) else read_triggers(trigger)


def _items(arguments: Data) -> list[tuple[str | None, Any]]:
    """Each argument, with its key if it came in a mapping."""
    if isinstance(arguments, Mapping):
        return list(arguments.items())
    alone = isinstance(arguments, str | os.PathLike | bytes | Strain | Spectrum) or (
        isinstance(arguments, np.ndarray) and arguments.dtype.kind not in "OU"
    )
    return [(None, item) for item in ([arguments] if alone else arguments)]


def _word(name: str | None, item: PathLike | bytes) -> str:
    if isinstance(item, bytes):
        raise InputError("Only a trigger and spectra can be given as bytes. Name the other files.")
    return os.fspath(item) if name is None else f"{name}:{os.fspath(item)}"


def _listed(arguments: Arguments) -> list[str]:
    return [_word(name, item) for name, item in _items(arguments)]


def _files_and_series(strain: Data) -> tuple[list[str], dict[str, Any]]:
    files, held = [], {}
    for key, item in _items(strain):
        if isinstance(item, str | os.PathLike | bytes):
            files.append(_word(key, item))
        elif (name := detector_of(key, item, "strain")) in held:
            raise InputError(f"strain has two series for {name}. Give only one.")
        else:
            held[name] = item
    return files, held


def _spectra(arguments: Data, keyword: str) -> list[Argument]:
    found: list[Argument] = []
    for index, (key, item) in enumerate(_items(arguments)):
        where = f"{keyword}[{key or index!r}]"
        if isinstance(item, str | os.PathLike):
            found.append(_word(key, item))
        elif isinstance(item, bytes):
            found.append((key and detector_name(key, keyword), Content(where, item)))
        else:
            found.append((detector_of(key, item, keyword), Content(where, spectrum_text(item, where))))
    return found


def _read_all(
    held: Mapping[str, Any],
    files: Sequence[str],
    span: Span,
    trigger_ns: int,
    *,
    settings: InputSettings,
    **options: Any,
) -> dict[str, Strain]:
    """`read_strain`, with these series in place of any file or download for their detectors."""
    disabled = settings.disable_detectors
    strain = {name: held_strain(name, held[name], span, trigger_ns) for name in held if name not in disabled}
    settled = {*held, *disabled}
    sources = [*(split_detector(file)[0] for file in files), *settings.open_data]
    if not held or not settled.issuperset(sources):
        others = replace(settings, disable_detectors=(*disabled, *held))
        strain |= read_strain(files, span, trigger_ns, settings=others, **options)
    if not strain:
        raise NoStrainError("Every detector that has strain is disabled. Leave at least one.")
    return dict(sorted(strain.items()))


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
