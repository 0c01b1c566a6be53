"""What users' programs and scripts rely on. These lists may grow, but nothing may leave or move."""

import inspect

import pytest

import fastsky
from fastsky.cli.group import cli

PARAMETERS = {
    "localize": "event settings",
    "load_settings": "config overrides",
    "read_event": "trigger strain psd asd channel calibration settings template coinc_id",
    "write_results": "localization map_path summary samples plot settings scratch",
    "to_bytes": "localization product settings",
    "Event": "trigger strain spectra calibration warnings read_seconds",
    "Trigger": "gps_ns template id singles",
    "Template": "mass1 mass2 spin1x spin1y spin1z spin2x spin2y spin2z approximant f_low f_high f_ref",
    "Strain": "samples start_ns rate source gaps",
    "Spectrum": "frequencies values source",
    "Settings": "input conditioning model prior sampler",
    "SkyMap": "uniq probdensity distmu distsigma distnorm distmean diststd",
    "Localization": "skymap trigger template detectors snr snr_times snr_series log_bsn log_bci "
    "effective_samples converged diagnostics kernel model gates warnings seconds",
}
RUN = """-o --output -d --disable-detector --f-low --min-distance --max-distance --prior-distance-power
    --cosmology --no-cosmology --rescale-loglikelihood --config --seed --threads --effective-samples"""
DATA = f"""{RUN} --strain --psd --asd --channel --calibration --open-data --check-quality --no-check-quality
    --gate --auto-gate --no-auto-gate --approximant --f-high --refine --no-refine --marginalize
    --calibration-convention --kernel"""
FLAGS = {
    "localize": f"{DATA} --summary --samples --plot --coinc-event-id --report --alert --id",
    "localize-coincs": RUN,  # BAYESTAR's own are held against its parser
    "batch": f"{DATA} --also --watch --wait",
    "condor": f"{DATA} --also --campaign --events --analysis --data --per-job --shared-filesystem "
    "--accounting-group --retries --python --set --submit",
    "plot": "-o --output --summary --coordinate --title --galaxies --weight",
    "summary": "--level --coordinate --galaxies --ranked --moc --flat --nside --json --weight --within",
    "compare": "--json --plot --product",
    "simulate": "-o --output --seed --snr --detectors --zero-noise --format --coinc",
    "validate": "-o --output --analysis --events --data --threads --map --truth",
}


def test_every_public_name_is_listed():
    assert set(fastsky.__all__) == {*PARAMETERS, "FastLikelihood", "InputError"}


@pytest.mark.parametrize("name", PARAMETERS)
def test_parameters_keep_their_names_and_order(name):
    kept = PARAMETERS[name].split()
    assert list(inspect.signature(getattr(fastsky, name)).parameters)[: len(kept)] == kept


@pytest.mark.parametrize("name", FLAGS)
def test_flags_stay(name):
    flags = {flag for each in cli.get_command(None, name).params for flag in each.opts + each.secondary_opts}
    assert {*FLAGS[name].split(), "-v", "--verbose", "-q", "--quiet"} <= flags
