"""The file of `--bilby-result`, opened by bilby and held against bilby's own conversions and likelihood."""

import json

import numpy as np
import pytest

from fastsky import Template, load_settings, localize
from fastsky.io.products.bilby import bilby_bytes
from fastsky.simulation.injection import simulate
from tests.helpers.cli import QUICK, refuse, succeed, write_inputs

bilby = pytest.importorskip("bilby")
BAND = {"f_low": 30, "f_high": 300}
RUNS = {
    "aligned": (Template(30, 20, spin1z=0.4, spin2z=-0.2, **BAND), "online", {"cosmology": True}),
    "lighter first": (Template(12, 40, 0.2, -0.3, 0.1, 0.5, 0.4, 0.2, "IMRPhenomXPHM", **BAND), None, {}),
    "full": (Template(50, 35, **BAND), "full", {}),
    "tides": (Template(1.2, 1.6, lambda1=900, lambda2=200, f_low=70, f_high=300), None, {}),
}


def opened(found, folder):
    (folder / "result.hdf5").write_bytes(bilby_bytes(found))
    return bilby.read_in_result(str(folder / "result.hdf5"))


@pytest.fixture(scope="module", params=RUNS)
def run(request, tmp_path_factory):
    template, config, prior = RUNS[request.param]
    sampler = {"effective_samples": 10_000, "samples": 300}
    settings = load_settings(config, {"sampler": sampler, "prior": prior, "model": {"effective_draws": 50}})
    found = localize(simulate(template, ("H1", "L1"), snr=14, seed=1, rate=1024)[0], settings)
    return found, opened(found, tmp_path_factory.mktemp("bilby"))


def test_derived_parameters_are_those_that_bilby_derives(run):
    found, result = run
    ours, conversion = result.posterior, bilby.gw.conversion
    given = ["mass_1", "mass_2", "a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl", "theta_jn", "phase"]
    given += ["luminosity_distance"]
    theirs = ours[given + [name for name in ("lambda_1", "lambda_2") if name in ours]].copy()
    theirs["reference_frequency"] = result.reference_frequency
    theirs = conversion.generate_spin_parameters(conversion.generate_mass_parameters(theirs))
    theirs = conversion.generate_source_frame_parameters(theirs)
    if found.template.tidal:
        theirs = conversion.generate_tidal_parameters(theirs)
    assert {"mass_1_source", "chi_eff", "chi_p", "spin_1x", "iota"} <= {*ours} & {*theirs}
    assert ("lambda_tilde" in ours) == found.template.tidal and (ours["mass_ratio"] <= 1).all()
    for name in {*ours} & {*theirs}:
        cosmological = "source" in name or name in ("redshift", "comoving_distance")
        np.testing.assert_allclose(
            ours[name], theirs[name], 1e-3 if cosmological else 1e-6, 1e-7, err_msg=name
        )


def test_bilby_recomputes_each_rows_likelihood_from_the_files_waveform_and_psds(run):
    found, result = run
    data, detectors = found._data, bilby.gw.detector.InterferometerList(result.interferometers)
    start, grid = data.gps_ns / 1e9, np.arange(round(512 * result.duration) + 1) / result.duration
    for detector, observed in zip(detectors, data.strain, strict=True):
        strain = np.zeros(len(grid), complex)
        stored = result.meta_data["likelihood"]["interferometers"][detector.name]
        strain[data.band.first : data.band.first + data.band.count] = observed
        detector.set_strain_data_from_frequency_domain_strain(strain, 1024, result.duration, start)
        detector.minimum_frequency = stored["minimum_frequency"]
        detector.maximum_frequency = stored["maximum_frequency"]
        detector.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            frequency_array=stored["psd"][:, 0], psd_array=stored["psd"][:, 1]
        )
    source, tidal = bilby.gw.source, found.template.tidal
    generator = bilby.gw.WaveformGenerator(
        result.duration,
        1024,
        frequency_domain_source_model=source.lal_binary_neutron_star
        if tidal
        else source.lal_binary_black_hole,
        # LAL has to be asked past the merger, or a tidal model's time zero moves.
        waveform_arguments=result.waveform_arguments | {"maximum_frequency": 4096.0},
    )
    likelihood = bilby.gw.GravitationalWaveTransient(detectors, generator)
    for _, row in result.posterior[:5].iterrows():
        assert likelihood.log_likelihood_ratio(dict(row)) == pytest.approx(row["log_likelihood"], abs=0.1)
    assert result.log_noise_evidence == pytest.approx(likelihood.noise_log_likelihood())
    assert result.log_evidence - result.log_noise_evidence == pytest.approx(found.log_bsn)


def test_the_prior_holds_every_sample_and_can_be_drawn_from(run):
    found, result = run
    for name in result.search_parameter_keys:
        assert (result.priors[name].prob(result.posterior[name].to_numpy()) > 0).all(), name
    assert ("chirp_mass" in result.search_parameter_keys) == bool(found.source)
    drawn = bilby.gw.conversion.convert_to_lal_binary_black_hole_parameters(result.priors.sample())[0]
    assert {"mass_1", "mass_2", "a_1", "tilt_2", "phi_jl", "theta_jn", "geocent_time"} <= drawn.keys()
    limit = found._problem.target.horizon / 4
    euclidean = not found._settings.prior.cosmology
    share = result.priors["luminosity_distance"].cdf(limit / 2)
    assert share == pytest.approx(1 / 8) if euclidean else share > 0.15


def test_bilby_can_save_it_again(run, tmp_path):
    run[1].save_to_file(outdir=str(tmp_path), filename="again.hdf5", extension="hdf5")
    again = bilby.read_in_result(str(tmp_path / "again.hdf5"))
    assert json.loads(again.meta_data["fastsky"]["summary"])["log_bsn"] == run[0].log_bsn


def test_the_command_writes_it_from_snr_series_under_any_name(capsys, tmp_path):
    write_inputs(tmp_path)
    command = "localize", next(tmp_path.glob("coinc*")), *QUICK, "--f-low=25", "-o", tmp_path / "m.fits"
    assert "ends in .hdf5" in refuse(capsys, *command, "--bilby-result", tmp_path / "result.json")
    flags = "--id", "../é 1", "--bilby-result", tmp_path / "result.hdf5", "--summary", "-"
    summary = json.loads(succeed(capsys, *command, *flags))
    result = bilby.read_in_result(str(tmp_path / "result.hdf5"))
    assert (len(result.posterior), result.label) == (10_000, "___é_1")
    assert result.log_bayes_factor == summary["log_bsn"]
    assert result.meta_data["likelihood"]["interferometers"]["V1"]["psd"].shape[1] == 2
