"""A band that ends before the merger gives the same waveform as LAL's own full band."""

import re
from dataclasses import replace

import lal
import lalsimulation as lalsim
import numpy as np
import pytest

from fastsky import Template, localize
from fastsky.dsp.band import Band
from fastsky.simulation import signal
from fastsky.simulation.injection import simulate
from fastsky.waveforms.generate import polarisations, quiet_lal
from fastsky.waveforms.time_zero import with_time_zero

STEP, INCLINATION, PHASE = 0.5, 0.6, 0.3
# These need data files or a plug-in, crash, or give nothing with LAL's default options.
UNUSABLE = re.compile("ROM|Sur|surrogate|SpinTaylor|External|NLTides|IMRPhenomA$")


def every_approximant():
    with quiet_lal():
        numbers = filter(lalsim.SimInspiralImplementedFDApproximants, range(lalsim.NumApproximants))
        return [name for name in map(lalsim.GetStringFromApproximant, numbers) if not UNUSABLE.search(name)]


def template_for(name):
    if "NSBH" in name:
        return Template(6, 1.4, spin1z=0.1, lambda2=500, approximant=name, f_low=30)
    support = lalsim.SimInspiralGetSpinSupportFromApproximant(lalsim.GetApproximantFromString(name))
    tilt = 0.2 * (support == lalsim.SIM_INSPIRAL_PRECESSINGSPIN)
    if "Tidal" in name:
        return Template(1.5, 1.3, tilt, lambda1=300, lambda2=500, approximant=name, f_low=30)
    return Template(12, 6, tilt, approximant=name, f_low=30)


def lal_arguments(template):
    options = lal.CreateDict()
    lalsim.SimInspiralWaveformParamsInsertTidalLambda1(options, template.lambda1)
    lalsim.SimInspiralWaveformParamsInsertTidalLambda2(options, template.lambda2)
    bodies = template.mass1 * lal.MSUN_SI, template.mass2 * lal.MSUN_SI, *template.spins
    return bodies, (options, lalsim.GetApproximantFromString(template.waveform))


def full_band(template, step=STEP):
    bodies, model = lal_arguments(template)
    pair = lalsim.SimInspiralChooseFDWaveform(
        *bodies, 1e6 * lal.PC_SI, INCLINATION, PHASE, 0, 0, 0, step, 25, 0, template.f_low, *model
    )
    return np.array([series.data.data for series in pair])


@pytest.mark.parametrize("name", every_approximant())
def test_templates_and_injections_keep_the_time_zero_of_the_full_band(name):
    template = template_for(name)
    expected = full_band(template)
    for end in (200, 400):
        made = polarisations(template, Band(STEP, 60, end - 60), INCLINATION, PHASE)
        injected = signal.polarisations(template, STEP * np.arange(end + 1), INCLINATION, PHASE)
        for each in (made, injected[:, 60:end]):  # a microsecond would be 6e-4
            np.testing.assert_allclose(each, expected[:, 60:end], atol=0, rtol=3e-4)


@pytest.mark.parametrize(
    "template",
    [
        *map(
            template_for, ["IMRPhenomXAS_NRTidalv2", "IMRPhenomXP_NRTidalv3", "IMRPhenomNSBH", "IMRPhenomD"]
        ),
        Template(40, 1.4, lambda2=500, approximant="IMRPhenomNSBH", f_low=30),  # it ends inside the band
        Template(40, 1.4, lambda2=500, f_low=30),
    ],
    ids=lambda template: f"{template.waveform}-{template.mass1}",
)
@pytest.mark.parametrize("last", [200, 3400])
def test_a_few_frequencies_do_too(template, last):
    bins = np.geomspace(60, last, 30).astype(int)
    asked = with_time_zero(template.waveform, STEP * bins, template.mass1 + template.mass2)
    sequence = lal.CreateREAL8Sequence(len(asked))
    sequence.data = asked
    bodies, model = lal_arguments(template)
    plus, _ = lalsim.SimInspiralChooseFDWaveformSequence(
        PHASE, *bodies, template.f_low, 1e6 * lal.PC_SI, INCLINATION, *model, sequence
    )
    whole = full_band(template)[0]
    kept = np.flatnonzero(bins <= np.flatnonzero(whole)[-1])
    np.testing.assert_allclose(plus.data.data[kept], whole[bins[kept]], atol=0, rtol=1e-6)


def test_a_tidal_template_that_ends_early_finds_the_merger():
    template = Template(1.5, 1.3, lambda1=300, lambda2=500, f_low=50)
    event, truth = simulate(template, ("H1", "L1"), snr=30, seed=1)
    early = replace(event, trigger=replace(event.trigger, template=replace(template, f_high=120)))
    result = localize(early)
    assert result.network_snr > 15 and result.checks["time_shift"] == 0
    merger = event.trigger.gps_ns / 1e9 + truth.source.time
    assert np.median(result.samples["geocent_time"]) == pytest.approx(merger, abs=0.043)  # the Earth's size
