"""Which tests a result gets."""

import math
from collections.abc import Mapping

import numpy as np

from fastsky.conditioning.data import ConditionedData
from fastsky.core.event import Template, Trigger
from fastsky.pipeline.edges import check_distance_edges, check_time_edges
from fastsky.pipeline.fit import check_bands, check_stated_snr, check_template
from fastsky.sampler.chains import Chains
from fastsky.sampler.draws import Draws
from fastsky.sampler.evidence import CLEAR_SIGNAL
from fastsky.settings import Settings
from fastsky.waveforms.chirp import start_time

_LONG = 30.0  # seconds: the Earth turns by an eighth of a degree, which a shorter signal cannot show


def check_result(
    trigger: Trigger,
    data: ConditionedData | None,
    template: Template,
    chains: Chains,
    snr: Mapping[str, float],
    settings: Settings,
) -> dict[str, dict[str, float]]:
    """Warn of what is amiss, and return the figures by detector that the summary shows."""
    problem, fitted = chains.problem, settings.model.refines
    figures = {"drift": dict(data.drift) if data else {}, "chi_squared": {}}
    check_stated_snr(trigger, snr, fitted)
    if data and not fitted:
        check_template(data, math.hypot(*snr.values()))
    if data and start_time(template, template.f_low) < -_LONG:
        from fastsky.conditioning.rotation import check_rotation

        power = np.abs(data.waveform) ** 2 * data.weights.sum(axis=0)
        check_rotation(template, data.band.frequencies, power, math.hypot(*snr.values()))
    if chains.tally.log_evidence >= CLEAR_SIGNAL:  # otherwise the posterior is the prior, and has its warning
        draws = Draws.of(problem, chains.states[:, -1])
        check_time_edges(chains, settings.prior)
        check_distance_edges(problem, draws)
        if data:
            figures["chi_squared"] = check_bands(data, template, problem, draws, settings.model)
    return figures
