"""`fastsky simulate`: one injection, as the files that users have."""

from dataclasses import replace
from pathlib import Path

import click

from fastsky.cli.options import split_commas


@click.command("simulate")
@click.argument("config", default="paper")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder to write in.",
)
@click.option("--seed", type=int, help="Seed of the noise, and of whatever the config leaves open.")
@click.option("--snr", type=float, help="Optimal network SNR, which sets the distance.")
@click.option("--detectors", metavar="IFO,...", help="The network, such as H1,L1.")
@click.option("--zero-noise", is_flag=True, help="Write the signal alone.")
@click.option(
    "--glitch",
    metavar="IFO:KIND:SECONDS:SNR",
    multiple=True,
    help="Add a blip, tomte, double-blip, burst or arch, this long after the trigger.",
)
@click.option(
    "--format",
    "strain_format",
    type=click.Choice(["gwf", "hdf5"]),
    default="gwf",
    show_default=True,
    help="The format of the strain files.",
)
@click.option(
    "--coinc", is_flag=True, help="Also write coinc.xml.gz, with SNR series and PSDs, as BAYESTAR reads it."
)
def command(
    config: str,
    output: Path,
    seed: int | None,
    snr: float | None,
    detectors: str | None,
    zero_noise: bool,
    glitch: tuple[str, ...],
    strain_format: str,
    coinc: bool,
) -> None:
    """Write strain, PSDs, trigger.json and truth.json for one signal in Gaussian noise.

    CONFIG is a TOML file, or one of paper (the default), paper-calibration, neutron-stars and precessing.

    \b
    Example:
      fastsky simulate paper -o demo --detectors H1,L1 --seed 3
    """
    from fastsky.files.paths import detector_name
    from fastsky.simulation.files import write_event
    from fastsky.simulation.glitches import Transient
    from fastsky.simulation.scene import load_scene

    scene = load_scene(config)
    scene = replace(
        scene, seed=scene.seed if seed is None else seed, zero_noise=zero_noise or scene.zero_noise
    )
    if snr is not None:
        scene = replace(scene, snr=snr, source={k: v for k, v in scene.source.items() if k != "distance"})
    if detectors is not None:
        names = tuple(detector_name(word, "--detectors") for word in split_commas([detectors]))
        curves = {name: curve for name, curve in scene.network.noise_curves.items() if name in names}
        scene = replace(scene, network=replace(scene.network, detectors=names, noise_curves=curves))
    event, truth = replace(scene, glitches=(*scene.glitches, *map(Transient.parse, glitch))).simulate()
    written = write_event(event, truth, output, strain_format, coinc)
    each = ", ".join(f"{name} {value:.1f}" for name, value in truth.snr.items())
    template = truth.template
    click.echo(
        f"{template.mass1:g} + {template.mass2:g} solar masses at {truth.source.distance:.0f} Mpc, "
        f"with optimal SNR {truth.network_snr:.1f} ({each})"
    )
    click.echo(f"Wrote in {output}: {' '.join(path.name for path in written)}")
