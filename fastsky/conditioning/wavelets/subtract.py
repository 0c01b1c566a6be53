"""Takes out the transients that the other detectors refute, and leaves whatever could be the signal's."""

import math
from collections.abc import Sequence

import numpy as np

from fastsky.conditioning.arrivals import light_travel_times
from fastsky.conditioning.data import LEFT_IN, SUBTRACTED, Glitch
from fastsky.conditioning.matched import Matched
from fastsky.conditioning.stream import Stream
from fastsky.conditioning.wavelets.excerpt import REACH, Excerpt, wavelet_shapes
from fastsky.conditioning.wavelets.joint import (
    FIRST,
    FURTHER,
    JointFit,
    fit_jointly,
    with_first_wavelets,
    with_shifts,
)
from fastsky.core.arrays import Complexes, Integers, Reals
from fastsky.core.records import record

_ARRIVAL = (-0.07, 0.07)  # seconds from the trigger: the time prior, and light's way from the geocentre
_CLEAR = 30.0  # SNR^2 at which a detector's peak is the signal's: noise passes it in 1 such window of 100,000
_NOISE = 7.0  # the mean of the highest SNR^2 that noise gives there
_UNLIKELY = 16.0  # in SNR^2: noise beats the signal's own time by this much in under 1% of such windows
# A rival that is this far behind has under 1% of the weight. Each wavelet adds some doubt: the costs of two
# fits with the same signal differ by about that much, in `glitch_study.py real`.
_BEATEN, _DOUBT = 10.0, 1.5
_UNTOUCHED = 0.8  # no signal that kept more was misplaced, in `glitch_study.py real` with seeds 11 and 12
_LEAST_KEPT = 0.001
_GAP = 0.25  # seconds between wavelets that belong to different glitches
# What an aligned template leaves of a precessing signal in one detector, over the SNR^2 that it fits: as a
# rule, and at the most along its own track. They come from `glitch_study.py clean`.
_USUAL, _MOST = 0.15, 3.0
_APART = 0.025  # seconds from the merger: a poor template's leftover peaked within 0.02 in that study
# A subtraction may leave as much as a first wavelet must add. Beside a network SNR^2 below this, that is over
# a third of the signal's SNR^2, and enough to move the map.
_FAINT_POWER = 3 * FIRST
_SEEN = 4.6  # an SNR at which other detectors confirm a transient: noise reaches it once in a hundred times
_UNEVEN = 10.0  # in that study, a detector's leftover was seldom more than this times another's first wavelet


@record
class Removal:
    strain: Complexes  # to be taken from the stream's: (frequency,)
    kept: float  # the share of what the detector says of the signal that the wavelets leave
    glitches: tuple[Glitch, ...]
    rivals_signal: bool  # whether what a subtraction leaves could outweigh the signal


@record
class _Witness:
    """Another detector."""

    fit: JointFit  # of the template alone
    seconds: float  # that light takes to reach it
    power: float  # the signal's SNR^2 there
    implied: float  # what that would be here, but for the antenna patterns
    leftover: float  # SNR^2 that the template leaves along its own track there


def find_glitches(streams: Sequence[Stream], waveform: Complexes) -> dict[str, Removal]:
    """By detector, for those that hold a transient near the trigger which the template does not explain."""
    if any(not stream.segment.untapered[0] < 0 < stream.segment.untapered[1] for stream in streams):
        return {}  # an early warning's data end before the merger
    alone = [JointFit.of_template(Excerpt.of(stream, waveform), _ARRIVAL) for stream in streams]
    first = with_first_wavelets(alone, _ARRIVAL)
    if not (suspects := [index for index, fit in enumerate(first) if len(fit.wavelets)]):
        return {}
    travel = light_travel_times(tuple(stream.name for stream in streams)) + 0.003
    reach = [stream.power(waveform) or 1.0 for stream in streams]
    leftovers = [_leftover(before, after) for before, after in zip(alone, first, strict=True)]
    # Each detector's fits, the best first. One whose glitch is beyond wavelets drops out, and is no witness.
    fits = {index: [fit] for index, fit in enumerate(alone)}
    powers = {index: float(fit.gains[-1]) for index, fit in enumerate(first)}

    def witnesses(index: int) -> list[_Witness]:
        return [
            _Witness(alone[k], travel[index, k], powers[k], powers[k] * reach[index] / reach[k], leftovers[k])
            for k in fits.keys() - {index}
        ]

    for index in sorted(suspects, key=lambda k: first[k].misfit - alone[k].misfit):
        seen, expected = _seen(first[index], np.array([0]), powers[index], witnesses(index))
        if seen > max(expected / 3, 2 * _SEEN):  # what the template leaves of a loud signal needs no fitting
            continue
        # A detector vouches for the time if the template explains twice as much there as a wavelet adds.
        steady = (k for k in fits.keys() - {index} if alone[k].misfit - first[k].misfit < powers[k] / 2)
        window = _allowed([(alone[k].excerpt, travel[index, k]) for k in steady])
        fits[index] = fit_jointly(JointFit.of_template(alone[index].excerpt, window), window)
        if not fits[index]:
            del fits[index]
        elif _is_a_glitch(fits[index][0], witnesses(index)):  # only then: they would also rob a poor template
            fits[index] = with_shifts(fits[index], window)

    powers = {index: _signal_power(streams[index], own[0], waveform) for index, own in fits.items()}
    if (total := sum(powers.values())) < _CLEAR + _NOISE * len(fits):
        return {}  # nothing vouches for the template, so this may be the signal
    removals = (
        (streams[index].name, _removal(streams[index], own, powers[index], witnesses(index), total))
        for index, own in fits.items()
        if len(own[0].wavelets) and not _is_the_template(own[0])
    )
    return {name: removal for name, removal in removals if removal.glitches}


def _is_a_glitch(fit: JointFit, witnesses: list[_Witness]) -> bool:
    parts = _clusters(fit) if len(fit.wavelets) else []
    return any(_judged(fit, part, float(fit.gains[-1]), witnesses) == SUBTRACTED for part in parts)


def _removal(
    stream: Stream, fits: Sequence[JointFit], power: float, witnesses: list[_Witness], total: float
) -> Removal:
    """`power` is the signal's SNR^2 in this detector, and `total` is the network's."""
    fit, *rivals = fits
    judged = [(part, _judged(fit, part, power, witnesses)) for part in _clusters(fit)]
    glitches = tuple(_described(stream.name, fit, part, verdict) for part, verdict in judged if verdict)
    taken = np.array([k for part, verdict in judged if verdict == SUBTRACTED for k in part], int)
    near = bool((np.abs(fit.wavelets[taken, 0]) < _GAP).any())
    return Removal(
        _strain_of(fit, taken, stream), _kept(fit, taken, rivals), glitches, near and total < _FAINT_POWER
    )


def _allowed(others: Sequence[tuple[Excerpt, float]]) -> tuple[float, float]:
    """The arrival times that other detectors allow. Each comes with the seconds that light takes to it."""
    times = np.linspace(*_ARRIVAL, 141)
    support = np.zeros(len(times))
    for excerpt, seconds in others:
        own, series = excerpt.correlation(excerpt.data * excerpt.template.conj(), _ARRIVAL)
        support += (np.abs(series) ** 2 * (np.abs(times[:, None] - own) < seconds)).max(axis=1)
    first, last = times[support >= support.max() - _UNLIKELY][[0, -1]].tolist()
    return first, last


def _decided(fit: JointFit, rival: JointFit) -> float:
    """The weight at which the cleaned data prefer this fit's signal to a rival's as much as the fits do.

    Once the wavelets are gone, the data hold this signal and no trace of the other. A rival with no clear
    signal has a wavelet just where one was due, and so pays for a first wavelet.
    """
    lead = max(rival.cost - fit.cost, 2) + (FIRST - FURTHER) * (rival.gains[-1] < _CLEAR)
    beaten, apart = lead > _BEATEN + _DOUBT * len(fit.wavelets), fit.apart(rival)
    return 1.0 if beaten or apart < FURTHER else lead / apart


def _leftover(alone: JointFit, first: JointFit) -> float:
    """What a first wavelet gains, if it mends the template rather than standing beside it."""
    if not len(first.wavelets) or _on_track(first, first.basis[0], False) < 1 / 3:
        return 0.0
    return alone.misfit - first.misfit


def _clusters(fit: JointFit) -> list[Integers]:
    order = np.argsort(fit.wavelets[:, 0])
    return np.split(order, np.flatnonzero(np.diff(fit.wavelets[order, 0]) > _GAP) + 1)


def _strain_of(fit: JointFit, which: Integers, stream: Stream) -> Complexes:
    """These wavelets on the stream's own band, and no longer whitened."""
    excerpt, frequencies = fit.excerpt, stream.band.frequencies
    amplitudes = fit.amplitudes[which] / np.linalg.norm(excerpt.shapes(fit.wavelets[which]), axis=1)
    white = np.zeros(len(frequencies), complex)
    for amplitude, wavelet in zip(amplitudes, fit.wavelets[which], strict=True):
        white += amplitude * wavelet_shapes(wavelet[None], frequencies)[0]
    return (
        white
        * math.sqrt(stream.band.step / excerpt.step)
        / np.interp(frequencies, excerpt.frequencies, excerpt.weights)
    )


def _kept(fit: JointFit, which: Integers, rivals: Sequence[JointFit]) -> float:
    """What the wavelets leave of the signal, or less if a rival fit puts the signal elsewhere."""
    kept = fit.kept(which) if len(which) else 1.0
    contested = (_decided(fit, each) for each in rivals if kept < _UNTOUCHED)
    return max(min([kept, *contested]), _LEAST_KEPT)


def _signal_power(stream: Stream, fit: JointFit, waveform: Complexes) -> float:
    """The template's SNR^2 beside the wavelets. A long signal has most of it before the excerpt."""
    if fit.excerpt.share > 0.9:
        return float(fit.gains[-1])
    strain = stream.strain - _strain_of(fit, np.arange(len(fit.wavelets)), stream)
    return Matched(stream.band, strain, stream.weights, waveform).peak(*_ARRIVAL)[1]


def _is_the_template(fit: JointFit) -> bool:
    """Whether the template alone fits as well at some other time, as when a trigger's time is wrong."""
    return JointFit.of_template(fit.excerpt, (-REACH, REACH)).misfit < fit.cost + FIRST - FURTHER


def _seen(fit: JointFit, part: Integers, power: float, witnesses: list[_Witness]) -> tuple[float, float]:
    """The SNR at which the others see these wavelets, and at which they would if those were part of the
    signal.

    They would see them as much more faintly as they see the rest, whose SNR^2 here is `power`.
    """
    transient, expected, seen = fit.amplitudes[part] @ fit.basis[part], 0.0, 0.0
    for other in witnesses:
        shape = transient * other.fit.excerpt.notches / np.maximum(fit.excerpt.notches, 0.3)
        series = other.fit.excerpt.correlation(
            other.fit.residual * shape.conj(), (-other.seconds, other.seconds)
        )[1]
        ratio = math.sqrt(max(other.power - _NOISE, 0) / max(power, _NOISE) + 0.01)
        expected += ratio**2
        seen += ratio * float(np.abs(series).max() / (np.linalg.norm(shape) + 1e-30))
    return seen / math.sqrt(expected or 1), math.sqrt(expected) * float(np.linalg.norm(transient))


def _judged(fit: JointFit, part: Integers, power: float, witnesses: list[_Witness]) -> str:
    """What to do with these wavelets; nothing, if they may well be the signal's."""
    assert fit.arrival is not None
    gain = fit.without(part).misfit - fit.misfit
    transient = fit.amplitudes[part] @ fit.basis[part]
    times, energy = _energy(fit, transient)
    centre, late = times[energy.argmax()], energy[times > fit.arrival + 0.05].sum() > 0.25
    seen, expected = _seen(fit, part, power, witnesses)
    # The others see other polarisations, and so may see far less of a real signal than is expected.
    if gain < FIRST + _USUAL * power * (not late) or seen > max(expected / 10, _SEEN):
        return ""
    # A poor template leaves something too, but that neither outlasts the merger nor is a click apart.
    apart = late or (energy[np.abs(times - centre) < 0.02].sum() > 0.7 and abs(centre - fit.arrival) > _APART)
    refuted = expected > 4 and seen < expected / 2 + 2 / expected  # by the ratio of their likelihoods
    # A template that fails in another detector too is poor, and may leave this much here.
    poor = not late and gain < _UNEVEN * max((other.leftover for other in witnesses), default=0)
    # Many wavelets can imitate the template, which then gains little though its amplitude is large.
    room = _MOST * max(power, abs(fit.amplitudes[-1]) ** 2)
    too_much = gain > FIRST + max([room, *(other.implied for other in witnesses)])
    if witnesses and not poor and (apart or refuted) and (too_much or _on_track(fit, transient, apart) < 0.5):
        return SUBTRACTED
    return LEFT_IN if gain > FIRST + 3 * _USUAL * power else ""


def _on_track(fit: JointFit, transient: Complexes, apart: bool) -> float:
    """The share of the transient that is the template times a slow function of frequency.

    That is what precession, or a small error in the masses, does to a signal. Eight terms would
    also follow a click 30 ms from the merger, so one that stands apart gets fewer.
    """
    template = fit.basis[-1]
    along = np.cumsum(np.abs(template) ** 2)
    # The faint ringdown counts for more than its power, since heavier or lighter binaries differ most there.
    along = (along + np.cumsum(np.abs(template)) / np.abs(template).sum()) / 2
    track = np.linalg.qr((np.cos(np.pi * np.outer(np.arange(4 if apart else 8), along)) * template).T).Q
    return float(np.linalg.norm(track.conj().T @ transient) ** 2 / np.vdot(transient, transient).real)


def _energy(fit: JointFit, transient: Complexes) -> tuple[Reals, Reals]:
    """Times, and the share of the transient's SNR^2 at each."""
    times, series = fit.excerpt.correlation(transient, (-REACH - 0.3, REACH + 0.3))
    return times, np.abs(series) ** 2 / np.vdot(series, series).real


def _described(name: str, fit: JointFit, part: Integers, treatment: str) -> Glitch:
    transient = fit.amplitudes[part] @ fit.basis[part]
    times, energy = _energy(fit, transient)
    start, middle, end = times[np.searchsorted(np.cumsum(energy), [0.02, 0.5, 0.98])].tolist()
    return Glitch(name, middle, end - start, float(np.linalg.norm(transient)), treatment)
