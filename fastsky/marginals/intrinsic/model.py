"""Which waveform the draws get. The posterior's masses decide, and not the trigger's."""

from dataclasses import replace

import numpy as np

from fastsky.binaries.prior import NEUTRON_STAR_MASS, Range
from fastsky.binaries.waveforms import SignalModel
from fastsky.conditioning.data import ConditionedData
from fastsky.core.arrays import Reals
from fastsky.core.errors import InputError
from fastsky.core.notices import warn
from fastsky.models.modes import QUADRUPOLE, USUAL_MODES, Layout, fit_basis
from fastsky.settings import Settings
from fastsky.settings.prior import DEFORMABILITY
from fastsky.waveforms.generate import has_tides, precesses

_STARS = 0.9  # of the posterior must be two neutron stars, for it to get tides in place of harmonics
_TAKE_TIDES = ("IMRPhenomXAS", "IMRPhenomXP", "IMRPhenomD", "IMRPhenomPv2")  # LAL has each with NRTidalv2


def choose_model(
    own: SignalModel | None, data: ConditionedData, masses: Reals, settings: Settings
) -> tuple[SignalModel, tuple[Range, Range] | None]:
    """The signal model, and the ranges of the deformabilities if they are drawn.

    `own` is the trigger's model, or None for the full posterior. `masses` (draw, body) follow the posterior.
    """
    stars, asked = np.mean(masses < NEUTRON_STAR_MASS, axis=0), "tides" in settings.model.marginalize
    model = own or _full_model(data, stars[0] > _STARS, settings)
    if asked and stars[0] > _STARS and model.template.waveform in _TAKE_TIDES:
        model = replace(
            model, template=replace(model.template, approximant=f"{model.template.waveform}_NRTidalv2")
        )
    if own and not asked:
        return model, None
    if has_tides(model.template.waveform) and stars[1] > 0:
        first, second = (given or DEFORMABILITY for given in (settings.prior.lambda1, settings.prior.lambda2))
        return model, ((first[0], first[1]), (second[0], second[1]))
    if asked or model.template.tidal:
        reason = "has no tides" if stars[0] > _STARS else "is used, as the source may hold a black hole"
        warn("tides-ignored", f"{model.template.waveform} {reason}, so tides are ignored.")
    return replace(model, template=replace(model.template, lambda1=0.0, lambda2=0.0)), None


def _full_model(data: ConditionedData, stars: bool, settings: Settings) -> SignalModel:
    """Two neutron stars have nearly equal masses, and so harmonics too faint to be worth their cost."""
    if (name := settings.model.full_approximant) != "auto":
        if not precesses(name):
            raise InputError(f"{name} has no precession, which the full posterior needs. Try IMRPhenomXPHM.")
        template = replace(data.template, approximant=name)
        tilted = replace(template, spin1x=0.3, spin1z=0.0)
        return SignalModel(template, fit_basis(replace(data, template=tilted)).layout)
    name, modes = ("IMRPhenomXP_NRTidalv2", QUADRUPOLE) if stars else ("IMRPhenomXPHM", USUAL_MODES)
    return SignalModel(replace(data.template, approximant=name), Layout(modes, precessing=True))
