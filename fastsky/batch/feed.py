"""What a watcher knows before any trigger comes: which frames there are, their strain, and its spectra."""

import time
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fastsky.batch.coverage import in_gps, signal_span
from fastsky.batch.housekeeping import BackgroundCall, Throttled
from fastsky.batch.sources import Sources
from fastsky.batch.task import Task, quietly
from fastsky.conditioning.estimate import estimate_spectrum
from fastsky.conditioning.segment import needed_span
from fastsky.core.errors import InputError
from fastsky.core.event import NANOSECONDS, Spectrum, Strain, Template, Trigger
from fastsky.core.gps import whole_seconds
from fastsky.core.notices import collect_warnings, log
from fastsky.core.records import record
from fastsky.files.paths import split_detector, stamp
from fastsky.io.strain.files import StrainFile, named_file
from fastsky.io.strain.frames import Changes, Frames, start_of_last, unbroken
from fastsky.io.strain.pieces import Axis, Span
from fastsky.io.strain.read import read_strain
from fastsky.settings import Settings

_HELD = 256  # seconds of strain kept, or more if a spectrum needs more
_LONGEST_FRAME = 64 * NANOSECONDS  # a longer file is an archive's
_FEW = 100  # files that take no time to list
_LISTING_PERIOD = 2.0  # seconds
_WRITING = 10.0  # seconds for which a frame that cannot be read is followed closely
_SPECTRUM_STEP = 16 * NANOSECONDS  # of new strain between estimates
_LOUD = 30.0  # the last seconds of a signal, which must stay out of its spectrum
_CURRENT = 96 * NANOSECONDS  # the age at which a spectrum is no longer used
_BROAD = Template(1000, 1000, f_low=10, f_high=2048)  # asks for the whole band, and masks next to nothing


@record
class Block:
    """One detector's strain in one frame."""

    strain: Strain
    warnings: tuple[str, ...]
    arrived: float  # on the monotonic clock


@record
class Estimate:
    spectrum: Spectrum
    warnings: tuple[str, ...]
    end_ns: int  # of the strain that it was made from


@record
class _Unread:
    prefix: str | None
    extent: Span
    seen: float
    stamp: str = ""  # when it last could not be read


class Feed:
    """Follows the shared --strain arguments. It reads frames only if `hold` is set, or there is no PSD."""

    def __init__(self, shared: Sources, settings: Settings, *, hold: bool) -> None:
        self.version = 0  # rises with every change
        self.listed = time.monotonic()  # every file that is older than this is known
        self.blocks: dict[str, dict[Span, Block]] = defaultdict(dict)  # by detector
        self._settings, channels = settings, shared.get("channel", ())
        self._read_strain = partial(read_strain, channels=channels, settings=settings.input, strict=True)
        self._estimating = not shared.keys() & {"psd", "asd"}
        self._reading = hold or self._estimating
        self._held = round(max(_HELD, settings.conditioning.psd_duration) * NANOSECONDS)
        self._arguments = [split_detector(argument) for argument in shared.get("strain", ())]
        self.listings = {pattern: Frames(pattern) for _, pattern in self._arguments}
        self._unread: dict[str, _Unread] = {}
        self._estimates: dict[str, deque[Estimate]] = defaultdict(partial(deque, maxlen=12))
        # Where the strain of each estimate ended, whether it failed or not.
        self._tried: dict[str, deque[int]] = defaultdict(partial(deque, maxlen=24))
        self._none_due = -1  # the last version at which every spectrum was up to date
        self._listing = BackgroundCall(self._list, self._take_listing)
        self._quick_listing = Throttled(lambda: self._take_listing(self._list()), 0.01)
        self._estimation = BackgroundCall(self._estimate, self._take_estimates)
        for pattern, frames in self.listings.items():
            self._note(pattern, frames.files)
        self._read(patient=True)
        self._take_estimates(self._estimate())

    def follow(self) -> None:
        """Take in the frames that have just come. This is quick."""
        for pattern, frames in self.listings.items():
            while new := frames.probe():  # a rush of frames is read in one go
                self._note(pattern, new)
        self._read(patient=False)

    def keep_up(self, *, hurry: bool) -> None:
        """Find frames with unforeseen names, forget those that have expired, and renew the spectra."""
        self._listing.collect()
        self._estimation.collect()
        if sum(len(frames.files) for frames in self.listings.values()) > _FEW:
            self._listing.start(_LISTING_PERIOD / (2 if hurry else 1))
        elif hurry or time.monotonic() > self.listed + _LISTING_PERIOD / 4:
            self._listing.cancel()
            self._quick_listing()
        if self._due():
            self._estimation.start(1.0)

    def close(self) -> None:
        self._listing.cancel()
        self._estimation.cancel()

    def forget(self) -> None:
        """For a fork, whose copy of the strain and spectra would outlast ours."""
        self.blocks.clear()
        self._estimates.clear()

    def strain(self, name: str, span: Span) -> Strain:
        """The samples held in the span, with NaN where a frame is missing. Some must be held."""
        blocks = self.blocks[name]
        parts = [
            blocks[extent].strain for extent in sorted(blocks) if extent[0] < span[1] and extent[1] > span[0]
        ]
        last = parts[-1]
        parts = [part for part in parts if part.rate == last.rate]
        places = [round((part.start_ns - parts[0].start_ns) * last.rate / NANOSECONDS) for part in parts]
        samples = np.full(max(at + len(part.samples) for at, part in zip(places, parts, strict=True)), np.nan)
        for at, part in zip(places, parts, strict=True):
            samples[at : at + len(part.samples)] = part.samples
        gaps = tuple(dict.fromkeys(gap for part in parts for gap in part.gaps))
        return Strain(samples, parts[0].start_ns, last.rate, f"{name}'s latest frames", gaps)

    def stretches(self, name: str) -> list[Span]:
        return unbroken(self.blocks[name])

    def spectra(self, trigger: Trigger, *, clean: bool) -> dict[str, Estimate]:
        """Each detector's latest from before the signal. Unless `clean`, a later or rough one will do."""
        start, end = signal_span(trigger.template)
        before = in_gps(trigger, (max(start, end - _LOUD), end))[0]
        chosen = {}
        for name, history in self._estimates.items():
            current = [each for each in history if abs(each.end_ns - before) < _CURRENT]
            current.sort(key=lambda each: each.end_ns)
            good = [each for each in current if each.end_ns <= before and not each.warnings]
            if options := good[-1:] or ([] if clean else current[-1:]):
                chosen[name] = options[0]
        return chosen

    def with_spectra(self, task: Task, trigger: Trigger | None) -> Task:
        """The task with our spectra, if it needs some and we have them, and only the frames by the signal."""
        files = task.files
        if not (trigger and files.get("strain")) or files["psd"] or files["asd"]:
            return task
        frames = {(ifo, path): named_file(Path(path)) for ifo, path in files["strain"]}
        ours = all(any(path in each.files for each in self.listings.values()) for _, path in frames)
        running = self.spectra(trigger, clean=True)
        names = {file.detector or ifo for (ifo, _), file in frames.items()}
        span = whole_seconds(*needed_span(trigger, self._settings.conditioning, have_psd=True))
        near = tuple(key for key, file in frames.items() if file.overlaps(span))
        if not (near and ours and names <= running.keys()):
            return task
        spectra = {name: running[name].spectrum for name in running if name in names}
        return replace(task, files={**files, "strain": near}, spectra=spectra, estimated=True)

    def _list(self) -> tuple[float, dict[str, Changes]]:
        return time.monotonic(), {pattern: frames.changes() for pattern, frames in self.listings.items()}

    def _take_listing(self, listing: tuple[float, dict[str, Changes]]) -> None:
        self.listed = listing[0]
        for pattern, changes in listing[1].items():
            self._note(pattern, self.listings[pattern].apply(changes))
            for path in changes[1]:
                if path not in self.listings[pattern].files:
                    self._unread.pop(path, None)
        # Strain from after the last file is of another run, such as an earlier replay.
        newest = max((frames.end_ns for frames in self.listings.values()), default=0)
        for name, blocks in self.blocks.items():
            if 0 < newest < max(blocks, default=(0,))[0]:
                self.blocks[name] = {extent: block for extent, block in blocks.items() if extent[0] < newest}
                self._tried[name].clear()
                earlier = [each for each in self._estimates.pop(name, ()) if each.end_ns <= newest]
                self._estimates[name].extend(earlier)
        self._read(patient=True)

    def _note(self, pattern: str, new: Mapping[str, StrainFile]) -> None:
        self.version += bool(new)
        if not (new and self._reading):
            return
        oldest, now = self.listings[pattern].start_of_last(self._held), time.monotonic()
        for prefix in [prefix for prefix, given in self._arguments if given == pattern]:
            for path, file in new.items():
                wanted = file.detector not in self._settings.input.disable_detectors and (
                    not prefix or file.detector in (None, prefix)
                )
                if wanted and file.extent and oldest < file.extent[1] <= file.extent[0] + _LONGEST_FRAME:
                    self._unread[path] = _Unread(prefix, file.extent, now)

    def _read(self, *, patient: bool) -> None:
        """Try each frame that is new or has grown since it proved half-written."""
        now = time.monotonic()
        changed = {
            path: replace(frame, stamp=mark)
            for path, frame in self._unread.items()
            if (patient or now < frame.seen + _WRITING) and (mark := stamp(path)) != frame.stamp
        }
        self._unread |= changed
        self._read_together(sorted(changed, key=lambda path: changed[path].extent))

    def _read_together(self, paths: list[str]) -> None:
        """One call for many frames saves a process for each. If it fails, halving finds the culprit."""
        frames = [self._unread[path] for path in paths]
        if not frames:
            return
        span = frames[0].extent[0], max(frame.extent[1] for frame in frames)
        if len(frames) == 1 or span[1] - span[0] <= _LONGEST_FRAME:
            names = [
                f"{frame.prefix}:{path}" if frame.prefix else path
                for path, frame in zip(paths, frames, strict=True)
            ]
            try:
                with quietly(), collect_warnings() as warnings:
                    strain = self._read_strain(names, span, span[1])
            except Exception as error:  # not even a reader's bug may stop the watcher
                log.debug("%s", error)
            else:
                for path in paths:
                    self._hold(path, strain, warnings)
                return
        if len(paths) > 1:
            self._read_together(paths[: len(paths) // 2])
            self._read_together(paths[len(paths) // 2 :])

    def _hold(self, path: str, read: Mapping[str, Strain], warnings: list[str]) -> None:
        frame = self._unread.pop(path)
        start, end = frame.extent
        owner = next(each.files[path].detector for each in self.listings.values() if path in each.files)
        for name in read.keys() & {owner or frame.prefix} or read:
            whole, blocks = read[name], self.blocks[name]
            axis = Axis(whole.start_ns, whole.rate, len(whole.samples))
            part = axis.within(frame.extent)
            if part.stop > part.start:
                gaps = tuple(gap for gap in whole.gaps if gap[0] < end and gap[1] > start)
                strain = Strain(whole.samples[part].copy(), axis.time(part.start), whole.rate, path, gaps)
                own = tuple(each for each in warnings if each.startswith(name) and end == axis.extent[1])
                blocks[strain.start_ns, axis.time(part.stop)] = Block(strain, own, time.monotonic())
            oldest = start_of_last(sorted(blocks, reverse=True), self._held)
            for extent in [extent for extent in blocks if extent[1] <= oldest]:
                del blocks[extent]
        self.version += 1

    def _due(self) -> list[tuple[str, int]]:
        """Each detector and end of a late stretch that needs a spectrum. The very last may be a stray's."""
        if not self._estimating or self._none_due == self.version:
            return []
        due = []
        for name in self.blocks:
            for _, end in self.stretches(name)[-3:]:
                good = [each.end_ns for each in self._estimates[name] if not each.warnings]
                step = _SPECTRUM_STEP if any(abs(end - each) < _CURRENT for each in good) else 2 * NANOSECONDS
                if all(abs(end - tried) >= step for tried in self._tried[name]):
                    due.append((name, end))
        if not due:
            self._none_due = self.version
        return due

    def _estimate(self) -> list[tuple[str, int, Estimate | None]]:
        settings = self._settings.conditioning
        found: list[tuple[str, int, Estimate | None]] = []
        for name, end in self._due():
            strain = self.strain(name, (end - round(settings.psd_duration * NANOSECONDS), end))
            # Its padding ends where the strain does, so that all of the strain is used.
            trigger = Trigger(end - round((settings.padding + signal_span(_BROAD)[1]) * NANOSECONDS), _BROAD)
            try:
                with quietly(), collect_warnings() as warnings:
                    spectrum = estimate_spectrum(name, strain, trigger, settings)
            except InputError:
                found.append((name, end, None))
            else:
                found.append((name, end, Estimate(spectrum, tuple(warnings), end)))
        return found

    def _take_estimates(self, found: list[tuple[str, int, Estimate | None]]) -> None:
        for name, end, estimate in found:
            self._tried[name].append(end)
            self._estimates[name].extend([estimate] if estimate else [])
        self.version += bool(found)
