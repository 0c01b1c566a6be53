"""A target and its prior, laid out for the kernel."""

import math
from typing import Self

import numpy as np

from fastsky.core.arrays import Complexes, Reals
from fastsky.core.detectors import Network
from fastsky.core.records import record
from fastsky.likelihood.distance import DistancePrior, DistanceTable
from fastsky.likelihood.target import Target
from fastsky.settings.prior import PriorSettings

FAINT = 11.0  # network SNR: from here on, no noise peak holds a thousandth of the posterior
MAX_HARMONICS = 6
MAX_OUTCOMES = 65535  # of any one categorical proposal: its lookup table is 16-bit
_ROOM = 1.1, 1.5  # in a distance table's SNR and amplitude, so that it can serve later realisations too
# What U, V, W and the padding each take from the products of two harmonics' h+ and hx: see `_norms`.
_POLARISED = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 0], [0, 0]]])


@record
class Problem:
    """Times count samples of the series, and distances count `distance.unit`. Arrays are single precision."""

    target: Target
    network: Network
    geometry: Reals  # position, then tensor as xx, yy, zz, 2xy, 2xz, 2yz: (detector, 9)
    series: Complexes  # the target's, which may be too large to copy
    series_scale: float  # brings them to these units
    norms: Reals  # see `_norms`: (row of the series, detector, lag, 8)
    window: tuple[float, float]
    log_prior: Reals  # by realisation, with the signal-free part of ln L
    distance: DistancePrior
    table: DistanceTable
    rescale: float
    snr: float  # of the network, incoherently
    centre: Reals  # the point whose arrival time the data fix best, whatever the sky position: (3,)
    timing: float  # how well they fix it
    lags: Reals  # how much later than the others each realisation puts that time: (realisation,)

    @classmethod
    def of(cls, target: Target, settings: PriorSettings, table: DistanceTable | None = None) -> Self:
        """`table` is that of another problem with the same prior and model. It is kept if it will do."""
        harmonics = len(target.orders)
        if target.orders not in ((2,), tuple(range(1, harmonics + 1))) or target.orders == (1,):
            raise ValueError(f"the kernel cannot take the harmonics {target.orders}")
        if harmonics > MAX_HARMONICS or target.count > MAX_OUTCOMES or target.series.size >= 2**30:
            raise ValueError(f"a target of shape {target.series.shape} is too large for the kernel")
        if target.series.shape[3] != max(1, 2 * harmonics) or len(target.log_prior) != target.count:
            raise ValueError("the target's arrays do not agree in shape")
        network = Network.at(target.detectors, target.gps_ns)
        tensors = network.tensors[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * [1, 1, 1, 2, 2, 2]
        distance = DistancePrior.of(settings, target.horizon)
        rescale = settings.rescale_loglikelihood
        snr, curvature, precision = _peaks(target, network)
        gram = target.gram * (rescale / distance.unit) ** 2
        # No response exceeds 1, and the harmonics add in amplitude at most.
        sigma = np.sqrt(np.einsum("rdkk->rdk", gram).real).sum(axis=2)
        amplitude, free_phase = float(np.linalg.norm(sigma, axis=1).max()), harmonics <= 1
        # Of many realisations, `snr` has seen only a few.
        loudest = rescale * (snr + 2 if target.count == 1 else 1.5 * snr + 4)
        if not (table and table.covers(loudest, amplitude)):
            more_snr, more_amplitude = (1, 1) if target.count == 1 else _ROOM
            table = DistanceTable.build(distance, loudest * more_snr, amplitude * more_amplitude, free_phase)
        return cls(
            target=target,
            network=network,
            geometry=np.hstack([network.positions / target.step, tensors]).astype(np.float32),
            series=np.ascontiguousarray(target.series, np.complex64),
            series_scale=rescale**2 / distance.unit,
            norms=_norms(gram, harmonics),
            window=tuple((edge - target.start) / target.step for edge in target.window),  # type: ignore[arg-type]
            log_prior=target.log_prior + (0 if target.log_noise is None else target.log_noise),
            distance=distance,
            table=table,
            rescale=rescale,
            snr=rescale * snr,
            centre=precision @ network.positions / (precision.sum() * target.step),
            timing=1 / (rescale * math.sqrt(curvature)),
            lags=_lags(target, precision),
        )

    @property
    def peaks_apart(self) -> bool:
        """Whether the signal is so faint that other masses may prefer quite another place and time."""
        return self.target.time_shift is not None and self.snr < FAINT

    @property
    def harmonics(self) -> int:
        """0 for the dominant mode with the inclination sampled."""
        return len(self.target.orders)


def _norms(gram: Complexes, harmonics: int) -> Reals:
    """(h|h) = Re sum_lag exp(i lag g) (|F|^2 U + Re(F^2) V + Im(F^2) W), with F = F+ + i Fx.

    Returns U, V and W as pairs of floats, summed over the harmonics whose orders differ by each lag.
    For the dominant mode the first float is sigma^2. See "The norm" in docs/reference/method.md.
    """
    sums = np.array([[1, 0, 0, 0]])  # from the Gram matrix's entries: (entry, lag x 4)
    if harmonics:
        lags = [np.eye(harmonics, k=lag) * (1 if lag else 0.5) for lag in range(harmonics)]
        sums = np.einsum("ljk,upq->jpkqlu", lags, _POLARISED).reshape((2 * harmonics) ** 2, -1)
    norms = gram.reshape(-1, len(sums)).astype(np.complex64, copy=False) @ sums.astype(np.complex64)
    return norms.view(np.float32).reshape(*gram.shape[:2], -1, 8)


def _lags(target: Target, precision: Reals) -> Reals:
    """A phase error that rises with frequency passes for a delay, far longer than a loud peak is wide.

    The lags only steer the proposal. With harmonics a series does not tell where the signal peaks: no lags.
    Realisations that have a time shift already peak together.
    """
    if target.orders or target.count == 1 or target.time_shift is not None:
        return np.zeros(target.count, np.float32)
    size = np.abs(target.series[..., 0])
    at = size[..., 1:-1].argmax(axis=2)[..., None]
    before, top, after = np.moveaxis(np.take_along_axis(size, at + np.arange(3), axis=2), 2, 0)
    bend = np.maximum(2 * top - before - after, np.abs(after - before)) + 1e-30
    times = (at[..., 0] + (after - before) / (2 * bend)) @ precision / precision.sum()
    return (times - times.mean()).astype(np.float32)


def _peaks(target: Target, network: Network) -> tuple[float, float, Reals]:
    """The incoherent network SNR, the curvature of ln L in time, and each arrival time's inverse variance."""
    main = 2 if len(target.orders) > 1 else 0  # the plus polarisation of the m = 2 harmonic
    some = slice(None, None, math.ceil(len(target.series) / 64))
    series = target.series[some, :, :, main]
    if target.spline is not None:
        padded = np.pad(series, ((0, 0), (0, 0), (1, 1)), "edge")
        series = target.spline[1, 0] * series + target.spline[0, 0] * (padded[..., 2:] + padded[..., :-2])
    power = np.abs(series) ** 2
    power = power / np.maximum(target.gram[some, :, main, main, None].real, 1e-30)
    power = power[np.argmax(power.max(axis=2).sum(axis=1))]
    if not np.isfinite(power).all():
        raise FloatingPointError("the overlaps are not finite")
    rows, at = np.arange(len(power)), np.argmax(power[:, 1:-1], axis=1) + 1
    curvature = np.abs(power[rows, at] - (power[rows, at - 1] + power[rows, at + 1]) / 2) + 1e-12
    # The variance is over all that the loudest detector allows: a quiet one has many rival peaks.
    top, times = power.max(axis=1), np.arange(power.shape[1])
    loudest = np.argmax(top)
    reach = np.linalg.norm(network.positions - network.positions[loudest], axis=1) + 0.01
    allowed = np.abs(times - at[loudest]) <= reach[:, None] / target.step
    mass = np.exp(np.maximum(power - top[:, None], -100) / 2) * allowed
    mass /= mass.sum(axis=1, keepdims=True)
    variance = (mass * (times - (mass @ times)[:, None]) ** 2).sum(axis=1)
    return math.sqrt(top.sum()), float(curvature.sum()), 1 / np.maximum(variance, 1 / curvature)
