"""Do PESummary and ligo.em-bright open the file of --bilby-result, and derive from it what fastsky does?

It needs both installed. Nothing is downloaded: ligo.em-bright runs on LAL's equations of state.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import bilby
import click
import numpy as np
from pesummary.gw.conversions import convert
from pesummary.io import read

from benchmarks.harness import case_files, heading, require_data, row
from fastsky import Event, Template, localize, read_event
from fastsky.io.products.bilby import bilby_bytes
from fastsky.settings.source import EQUATIONS_OF_STATE
from fastsky.simulation.injection import simulate

SAMPLED = ("mass_1", "mass_2", "a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl", "theta_jn", "phase")
DERIVED = ("mass_1_source", "chirp_mass_source", "chi_eff", "chi_p", "spin_1x", "iota", "lambda_tilde")
SAME_COLUMN = 1e-3  # relative: the two libraries' Planck 2015 differ in the neutrinos
SAME_PROPERTY = 0.01  # our radii of neutron stars are interpolated, to 1%


def em_bright() -> ModuleType:
    """Without the trained classifiers that it would download on import. Samples do not need them."""
    data: Any = SimpleNamespace(PACKAGE_FILENAMES=defaultdict(str), EOS_BAYES_FACTORS={}, EOS_MAX_MASS={})
    sys.modules["ligo.em_bright.data"] = data
    from ligo.em_bright import utils

    utils.load_eos_posterior = utils._open_and_return_clfs = lambda *_: None
    from ligo.em_bright import em_bright

    return em_bright


def runs() -> Iterator[tuple[str, str, Event]]:
    yield "GW170814", "full", read_event(*case_files("GW170814"))
    yield "GW170817", "online", read_event(*case_files("GW170817"))
    for name, template in {
        "0.6 + 0.5": Template(0.6, 0.5, f_low=90, f_high=600),
        "2.6 + 2.0": Template(2.6, 2.0, f_low=40, f_high=600),
        "4.5 + 1.4": Template(4.5, 1.4, spin1z=0.3, f_low=40, f_high=600),
    }.items():
        yield name, "online", simulate(template, ("H1", "L1"), snr=18, seed=1)[0]


def pesummary_difference(path: Path, template: Template) -> float:
    """The largest relative difference between our derived columns and those that PESummary derives."""
    file = read(str(path))
    ours, notes = file.samples_dict, file.extra_kwargs["meta_data"]
    stated = notes["approximant"], notes["f_low"], notes["f_ref"]
    if stated != (template.waveform, template.f_low, template.reference_frequency):
        sys.exit(f"PESummary took the approximant, f_low and f_ref of {path} for {stated}.")
    if not len(file.priors["samples"]):
        sys.exit(f"PESummary could not draw from the prior in {path}.")
    given = [name for name in (*SAMPLED, "luminosity_distance", "lambda_1", "lambda_2") if name in ours]
    columns = {name: np.array(ours[name]) for name in given}
    theirs = convert(columns, extra_kwargs=file.extra_kwargs, disable_remnant=True)
    errors = (
        np.abs(ours[name] - theirs[name]).max() / max(np.abs(ours[name]).max(), 0.01)
        for name in DERIVED
        if name in ours
    )
    return float(max(errors))


@click.command(help=__doc__)
@click.option("-o", "--output", type=click.Path(path_type=Path), default="out/readers", show_default=True)
def main(output: Path) -> None:
    require_data()
    output.mkdir(parents=True, exist_ok=True)
    classify, names = (
        em_bright().source_classification_pe_from_table,
        ("HasSSM", "HasNS", "HasRemnant", "HasMassGap"),
    )
    heading("Ours, then ligo.em-bright's", "Event", "Preset", *names, "PESummary's columns differ by")
    passed = True
    for name, preset, event in runs():
        found, path = localize(event, preset), output / f"{name.replace(' ', '')}.hdf5"
        path.write_bytes(bilby_bytes(found))
        table = bilby.read_in_result(str(path)).posterior.to_records()
        theirs = np.mean([classify(table, eosname=matter) for matter in EQUATIONS_OF_STATE], axis=0)
        ours = np.array([found.source["properties"][key] for key in names])
        difference = pesummary_difference(path, found.template)
        row(
            name,
            preset,
            *(f"{a:.3f}, {b:.3f}" for a, b in zip(ours, theirs, strict=True)),
            f"{difference:.0e}",
        )
        passed &= difference < SAME_COLUMN and np.abs(ours - theirs).max() < SAME_PROPERTY
    if not passed:
        sys.exit("A reader disagrees with fastsky.")


if __name__ == "__main__":
    main()
