"""Play strain into a folder as one-second frames, for `fastsky batch --watch --first-look`.

    recordings   real events, in real time
    latency      simulated events, beside the last release and a fresh `fastsky localize`, on a quiet machine
    soak         a live run in real time under --then full, with corrected triggers, SIGKILLs, cron, and
                 frames that are late, half-written, damaged, misdated or expiring
    pp           the P-P line of first looks, in this process

Other flags, such as --config online, go to the watcher of `soak`.
"""

import argparse
import random
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import kstest

from benchmarks.harness import BIN, RELEASE, built, case_files, compare, heading, measure, require_data, row
from benchmarks.operations.replay_soak import soak
from benchmarks.operations.replay_stage import CURVES, EPOCH, Sky, Stage, last_second, map_names, spread
from fastsky import load_settings, localize, read_event
from fastsky.batch.coverage import signal_span
from fastsky.batch.first_look import needed
from fastsky.batch.states import Stage as MapStage
from fastsky.batch.task import Recipe, for_first_look
from fastsky.core.event import NANOSECONDS, Trigger
from fastsky.core.notices import log
from fastsky.validation.campaign import load_campaign
from fastsky.validation.run import campaign_jobs
from fastsky.validation.scores import score

RECORDINGS = ("GW150914", "GW151226", "GW170814", "GW170817")
MOST_TV = 0.08
KEPT = 1000  # seconds of frames in the folder while latency is measured
Frames = list[tuple[Path, bytes]]


def recordings(root: Path) -> list[str]:
    heading("Real events, from the last frame that a first look needs", "Event", "First, s", "Usual, s", "tv")
    misses = []
    for case in RECORDINGS:
        path, files, spectra = case_files(case)
        event = read_event(path, files, spectra)
        stage = Stage(root / case, [f"--psd={each}" for each in spectra])
        frames: dict[int, Frames] = {}
        for name, strain in event.strain.items():
            for step, samples in enumerate(strain.samples.reshape(-1, round(strain.rate))):
                gps = strain.start_ns // NANOSECONDS + step
                frames.setdefault(gps, []).append(stage.frame(name, gps, samples))
        last, names, arrived = last_second(needed(event.trigger)), map_names(case), {}
        stage.start()
        try:
            stage.wait_for("table.csv")
            for gps in sorted(frames):
                time.sleep(gps >= last - 2)
                if gps == last:
                    stage.trigger(case, event.trigger)
                arrived[gps] = max(stage.put(*frame) for frame in frames[gps])
            stage.wait_for(names["usual"])
        finally:
            stage.stop()
        tv = compare(*(stage.maps / name for name in names.values()))["tv"]
        row(case, *(f"{stage.printed[name] - arrived[last]:.3f}" for name in names.values()), tv)
        misses += [f"{case} has tv {tv}"] * (tv > MOST_TV)
    return misses


def latency(root: Path, count: int, psd: bool) -> list[str]:
    """Today's watcher and the last release's get each event in turn.

    The frames between events come in a rush, to save time. Every other trigger follows its last frame.
    """
    sky = Sky(3)
    root.mkdir()
    flags = sky.write_spectra(root) if psd else []
    today, release, played, figures = Stage(root / "live", flags), Stage(root / "earlier", flags), 0, []
    release.environment["PYTHONPATH"] = str(built(RELEASE, root))

    def frames_until(end: int) -> Frames:
        nonlocal played
        seconds, played = range(played, end), end
        for second, stage in product(seconds, (today, release)):
            stage.expire(EPOCH + second - KEPT)
        return [today.frame(name, EPOCH + at, sky.second(name, at)) for at in seconds for name in CURVES]

    past = frames_until(KEPT // 2)
    with ExitStack() as running:
        for stage in (today, release):
            _play(stage, past)
            stage.start()
            running.callback(stage.stop)
            stage.wait_for("table.csv")
        for index in range(count):
            template, name, first = sky.template(index % 10 == 9), f"t{index}", played
            merger = first + 8 - signal_span(template)[0] // 1 + sky.rng.uniform()
            sky.forget(first)
            trigger, _ = sky.inject(template, merger, sky.rng.uniform(10, 25))
            last = last_second(needed(trigger)) - EPOCH
            parts = frames_until(last), frames_until(last + 1), frames_until(last + 5)
            stages = (today, release)[:: 1 if index // 2 % 2 else -1]
            seconds = {stage: _first_look(stage, name, trigger, parts, index % 2 == 1) for stage in stages}
            # Only this event's frames are named, so that the fresh run has no large folder to list.
            strain = [path for part in parts for path, _ in part] if psd else [today.frames]
            alone = [BIN / "fastsky", "localize", today.incoming / f"{name}.json", *flags]
            fresh = measure([*alone, *(f"--strain={each}" for each in strain), "-o", root / "fresh.fits"])
            figures.append((seconds[today], seconds[release], fresh.seconds))
    first, earlier, fresh = np.array(figures).T
    tvs = [compare(*(today.maps / name for name in map_names(f"t{i}").values()))["tv"] for i in range(count)]
    ratios = first / fresh
    columns = "First look, s", "The release's, s", "Ratio", "Fresh run, s", "Ratio", "Ratios over 1", "tv"
    heading(f"{count} triggers: median / largest", *columns)
    row(*map(spread, (first, earlier, first / earlier, fresh, ratios)), (ratios > 1).sum(), spread(tvs))
    checks = {
        "the median first look is slower than the release's": np.median(first / earlier) <= 1,
        "the median first look takes over half of a fresh run": np.median(ratios) <= 0.5,
        "over 1% of first looks take longer than a fresh run": (ratios > 1).mean() <= 0.01,
        f"{sum(tv > MOST_TV for tv in tvs)} first looks have tv over {MOST_TV}": max(tvs) <= MOST_TV,
    }
    return [miss for miss, met in checks.items() if not met]


def _play(stage: Stage, frames: Frames) -> float:
    return max(stage.put(stage.frames / path.name, content) for path, content in frames)


def _first_look(
    stage: Stage, name: str, trigger: Trigger, parts: Sequence[Frames], trigger_first: bool
) -> float:
    """Seconds from the later of the trigger and its last frame. `parts` come before, with and after that."""
    (before, awaited, after), names = parts, map_names(name)
    _play(stage, before)
    time.sleep(0.15 + 0.003 * len(before) + random.uniform(0, 0.01))  # at any phase of the watcher's polling
    if trigger_first:
        stage.trigger(name, trigger)
        time.sleep(0.1)
        started = _play(stage, awaited)
    else:
        _play(stage, awaited)
        time.sleep(0.1)
        started = stage.trigger(name, trigger)
    stage.wait_for(names["first"])
    _play(stage, after)
    stage.wait_for(names["usual"])
    time.sleep(0.1)
    return stage.printed[names["first"]] - started


def pp(count: int) -> list[str]:
    """Two thirds are black holes and the rest neutron stars. Each has the least data that will do."""
    log.setLevel("ERROR")
    settings = (
        Recipe(load_settings(None, {"sampler": {"effective_samples": 50_000}})).at(MapStage.FIRST).settings
    )
    scores = []
    for name, events in (("bbh-hlv", count - count // 3), ("bns-hlv", count // 3)):
        for job in campaign_jobs(load_campaign(name).only(["plain"], events)):
            event, truth = job.payload.event()
            end = needed(event.trigger)[1]
            strain = {
                ifo: replace(
                    each, samples=each.samples[: int((end - each.start_ns) / NANOSECONDS * each.rate) + 1]
                )
                for ifo, each in event.strain.items()
            }
            cut = replace(event, trigger=replace(event.trigger, singles={}), strain=strain)
            found = localize(for_first_look(cut), settings)
            scores.append(score(found.skymap, truth.source.ra, truth.source.dec, truth.source.distance))
    heading(f"First looks at {count} injections", "", "Within 50%", "Within 90%", "KS p")
    chances = {}
    for title, key in (
        ("Sky", "searched_prob"),
        ("Distance", "searched_prob_dist"),
        ("Volume", "searched_prob_vol"),
    ):
        levels = np.array([getattr(each, key) for each in scores])
        chances[title] = kstest(levels, "uniform").pvalue
        row(title, f"{np.mean(levels < 0.5):.1%}", f"{np.mean(levels < 0.9):.1%}", f"{chances[title]:.2f}")
    return ["the P-P line on the sky is bent"] * bool(chances["Sky"] < 0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", action="append", choices=["recordings", "latency", "soak", "pp"])
    parser.add_argument("--triggers", type=int, default=100, help="of latency")
    parser.add_argument("--no-psd", action="store_true", help="latency: have the spectra estimated")
    parser.add_argument("--minutes", type=float, default=5, help="of soak")
    parser.add_argument("--every", type=float, default=30, help="seconds between the events of soak")
    parser.add_argument("--no-full", action="store_true", help="soak: leave out --then full")
    parser.add_argument("--injections", type=int, default=300, help="of pp")
    parser.add_argument("--keep", type=Path, help="a new folder to work in, which is kept")
    options, flags = parser.parse_known_args()
    require_data()  # now, and not when an hour's maps come to be compared
    with tempfile.TemporaryDirectory() as temporary:
        root = (options.keep or Path(temporary)).absolute()
        root.mkdir(exist_ok=True)
        parts = {
            "recordings": lambda: recordings(root),
            "latency": lambda: latency(root / "latency", options.triggers, not options.no_psd),
            "soak": lambda: soak(root / "soak", options.minutes, options.every, flags, not options.no_full),
            "pp": lambda: pp(options.injections),
        }
        misses = [miss for name in options.only or parts for miss in parts[name]()]
    sys.exit("\n".join(f"Missed: {miss}" for miss in misses) or 0)


if __name__ == "__main__":
    main()
