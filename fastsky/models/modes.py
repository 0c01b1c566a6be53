"""A template's polarisations as a short sum of modes, fitted to a few of LAL's own waveforms.

The viewing angle, or view, is the direction from which the binary is seen: its inclination, and its
azimuth, which is LAL's `phase` for the template's own spins. Advancing the orbit by g at a fixed view is, to
LAL, the phase azimuth + g with the in-plane spins turned by -g. Each mode then gains exp(i m g), so that

    h+ + i hx = sum_k exp(i m_k g) Y(l_k, n_k; view) e_k(f)
    h+ - i hx = sum_k exp(i m_k g) Y(l_k, n_k; opposite view) e_k(f) (-1)^m_k

where Y has spin weight -2, scaled so that e is h0 for the dominant mode. With aligned spins n = -m.
Precession spreads each mode over every n.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import lal
import lalsimulation as lalsim
import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Booleans, Complexes, Integers, Reals
from fastsky.core.errors import InputError
from fastsky.core.event import Template
from fastsky.core.records import record
from fastsky.dsp.band import Band
from fastsky.waveforms.generate import polarisations

# The fit may miss a waveform by this share of its norm, which moves ln L by about as much times the SNR.
# Most fits are exact to 1e-5, but without in-plane spins IMRPhenomXP and XPHM still wobble by some 1e-4.
TOLERANCE = 1e-3


class Mode(NamedTuple):
    """A mode in the frame that follows the orbital plane."""

    degree: int  # l
    order: int  # m


QUADRUPOLE = (Mode(2, 2),)
USUAL_MODES = (*QUADRUPOLE, Mode(2, 1), Mode(3, 3), Mode(3, 2), Mode(4, 4))
_ALL = tuple(Mode(degree, order) for degree in range(2, 7) for order in range(degree, 0, -1))
# The sets to try, shortest first. LAL does not say which modes an approximant holds.
_PRECESSING_SETS = (QUADRUPOLE, USUAL_MODES, (*USUAL_MODES, Mode(4, 3), Mode(5, 5)))
_ALIGNED_SETS = (*_PRECESSING_SETS, _ALL)


@record
class Layout:
    """Which functions a basis holds, and how much of each is seen from a view."""

    modes: tuple[Mode, ...]
    precessing: bool

    @cached_property
    def terms(self) -> list[tuple[Mode, int]]:
        """Each function's mode and n."""
        if not self.precessing:
            return [(mode, -mode.order) for mode in self.modes]
        return [(mode, n) for mode in self.modes for n in range(-mode.degree, mode.degree + 1)]

    @cached_property
    def by_order(self) -> Booleans:
        """Which functions belong to each of `orders`: (order, basis)."""
        return np.equal.outer(self.orders, [mode.order for mode, _ in self.terms])

    @property
    def orders(self) -> tuple[int, ...]:
        """The harmonics of the orbital phase, as a Target lists them."""
        if self.modes == QUADRUPOLE:
            return (2,)
        return tuple(range(1, max(mode.order for mode in self.modes) + 1))

    @property
    def dominant(self) -> bool:
        return self.modes == QUADRUPOLE and not self.precessing

    @property
    def name(self) -> str:
        parts = ["precession"] * self.precessing + ["higher harmonics"] * (self.modes != QUADRUPOLE)
        return " and ".join(parts) or "dominant mode"

    def coefficients(self, inclination: Reals, azimuth: Reals | float, turn: Reals | float = 0) -> Complexes:
        """The weight of each function in h+ and hx, at orbital phase g = turn: (..., 2, basis)."""
        cos, sin = np.cos(inclination / 2)[..., None], np.sin(inclination / 2)[..., None]
        powers, table = self._polynomials
        m, n = np.array([(mode.order, n) for mode, n in self.terms]).T
        near = (cos ** powers[0] * sin ** powers[1]) @ table
        far = (sin ** powers[0] * cos ** powers[1]) @ table * (-1.0) ** (m + n)
        phase = np.exp(1j * (np.multiply.outer(turn, m) - np.multiply.outer(azimuth, n)))
        return np.stack([(far + near) * phase, 1j * (far - near) * phase], axis=-2)

    @cached_property
    def _polynomials(self) -> tuple[Integers, Reals]:
        """Each function's Wigner d(l; n, -2), as a polynomial in the cosine and sine of half the inclination.

        Returns the powers of the two (2, monomial) and the coefficients (monomial, basis).
        """
        degrees = sorted({mode.degree for mode in self.modes})
        powers = [(2 * degree - k, k) for degree in degrees for k in range(2 * degree + 1)]
        table = np.zeros((len(powers), len(self.terms)))
        for column, ((degree, _), n) in enumerate(self.terms):
            norm = math.sqrt(math.comb(2 * degree, degree + 2) / math.comb(2 * degree, degree + n))
            for k in range(max(0, -n - 2), min(degree - 2, degree - n) + 1):
                sines = n + 2 + 2 * k
                weight = (-1) ** k * math.comb(degree - 2, k) * math.comb(degree + 2, n + 2 + k)
                table[powers.index((2 * degree - sines, sines)), column] = norm * weight
        return np.array(powers).T, table


@record
class Basis:
    """One template, seen from anywhere."""

    template: Template
    layout: Layout
    functions: Complexes  # e_k at 1 Mpc: (basis, frequency)


def fit_basis(data: ConditionedData) -> Basis:
    """The smallest basis that reproduces LAL's waveforms for the data's template.

    Every fit is held against more waveforms than it needs, so a wrong set of modes leaves a residual.
    """
    template, band, weights = data.template, data.band, data.weights.sum(axis=0)
    separable, waveforms = _separable(template), list[Complexes]()
    for modes in (USUAL_MODES,) if separable else _PRECESSING_SETS if template.precessing else _ALIGNED_SETS:
        layout = Layout(modes, template.precessing)
        design = _probe(template, band, layout, waveforms, 1 if separable else _enough(layout) + 1)
        misfit = np.array(waveforms)
        functions = fit_functions(template, band, layout) if separable else np.linalg.pinv(design) @ misfit
        misfit -= design @ functions
        if _power(misfit, weights) <= TOLERANCE**2 * _power(waveforms, weights):
            return Basis(template, layout, functions)
    raise InputError(
        f"{template.waveform} does not depend on inclination and phase as a sum of modes does, so its map "
        f"would be wrong. Try --approximant {'IMRPhenomXPHM' if template.precessing else 'IMRPhenomXHM'}."
    )


def fit_functions(template: Template, band: Band, layout: Layout) -> Complexes:
    """The functions of a layout that is known to suit the approximant: (basis, frequency)."""

    def fit(part: Layout, options: Any = None) -> Complexes:
        waveforms: list[Complexes] = []
        design = _probe(template, band, part, waveforms, _enough(part), options, first=1)
        return np.linalg.pinv(design) @ np.array(waveforms)

    if not _separable(template):
        return fit(layout)
    return np.concatenate([fit(Layout((mode,), True), options_for([mode])) for mode in layout.modes])


def turned_spins(template: Template, turn: Reals | float) -> dict[str, Reals]:
    """The in-plane spins that go with advancing the orbit by `turn` at a fixed view."""
    rotation = np.exp(-1j * np.asarray(turn)) * (1 - 1e-15)  # rounding must not lengthen a maximal spin
    first = complex(template.spin1x, template.spin1y) * rotation
    second = complex(template.spin2x, template.spin2y) * rotation
    return {"spin1x": first.real, "spin1y": first.imag, "spin2x": second.real, "spin2y": second.imag}


def turned(template: Template, turn: float) -> Template:
    spins = {name: float(value) for name, value in turned_spins(template, turn).items()}
    return replace(template, **spins)  # type: ignore[arg-type]


def probes(count: int) -> tuple[Reals, Reals, Reals]:
    """Evenly scattered inclinations, azimuths and orbital phases. A longer list begins with a shorter one."""
    steps = np.array([2.0, 3.0, 7.0]) ** 0.5
    height, azimuth, turn = (np.outer(steps, np.arange(count)) + 0.3) % 1
    return np.arccos(2 * height - 1), 2 * np.pi * azimuth, 2 * np.pi * turn


def _separable(template: Template) -> bool:
    """Whether to ask LAL for one mode at a time, which takes a quarter as long."""
    return template.precessing and template.waveform == "IMRPhenomXPHM"


def options_for(modes: Iterable[Mode]) -> Any:
    """LAL's options for a waveform of these modes alone."""
    options, chosen = lal.CreateDict(), lalsim.SimInspiralCreateModeArray()
    for degree, order in modes:
        lalsim.SimInspiralModeArrayActivateMode(chosen, degree, order)
        lalsim.SimInspiralModeArrayActivateMode(chosen, degree, -order)
    lalsim.SimInspiralWaveformParamsInsertModeArray(options, chosen)
    return options


def _enough(layout: Layout) -> int:
    """How many waveforms fix the functions. Large fits need spares to stay well conditioned."""
    return (len(layout.terms) + 1) // 2 + len(layout.terms) // 20


def _probe(
    template: Template,
    band: Band,
    layout: Layout,
    waveforms: list[Complexes],
    count: int,
    options: Any = None,
    first: int = 0,
) -> Complexes:
    """Add LAL's h+ and hx to the list until it holds `count` probes from `first` on; give their weights."""
    inclination, azimuth, turn = (angles[first:] for angles in probes(first + count))
    for index in range(len(waveforms) // 2, count):
        phase = azimuth[index] + turn[index]
        waveforms += polarisations(turned(template, turn[index]), band, inclination[index], phase, options)
    return layout.coefficients(inclination, azimuth, turn).reshape(2 * count, -1)


def _power(waveforms: Iterable[Complexes], weights: Reals) -> float:
    return float(sum(np.vdot(row * weights, row).real for row in waveforms))
