"""BAYESTAR beside fastsky on the first events of the `search` campaign: areas and coverage, not time.

BAYESTAR runs with its defaults, but for our f_low and approximant, on SNR series made from the strain,
template and PSDs that fastsky gets. Its maps take half a core-minute each, and are kept for the next run.
"""

import subprocess
from dataclasses import asdict, replace
from pathlib import Path

import click
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.harness import BIN, heading, row
from fastsky import Event, SkyMap, load_settings, localize
from fastsky.observing.maps import read_map
from fastsky.simulation.coinc import write_coinc
from fastsky.validation.campaign import load_campaign
from fastsky.validation.report import column
from fastsky.validation.run import campaign_jobs
from fastsky.validation.scores import score

PEER = "BAYESTAR"


def bayestar(event: Event, folder: Path) -> SkyMap:
    if not (folder / "0.fits").is_file():
        folder.mkdir(exist_ok=True)
        coinc, template = folder / "coinc.xml.gz", event.trigger.template
        write_coinc(event, coinc)
        program = BIN / "bayestar-localize-coincs"
        options = "--f-low", str(template.f_low), "--waveform", template.waveform, "-o", folder
        run = subprocess.run([program, coinc, coinc, *options], capture_output=True, text=True)
        if run.returncode:
            raise click.ClickException(f"{PEER} failed on {coinc}:\n{run.stderr}")
    return read_map(folder / "0.fits").skymap


def plot(rows: dict[str, list[dict[str, float]]], path: Path) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    labels = {
        "area90": "90% area, deg²",
        "searched_area": "Searched area, deg²",
        "searched_prob": "Searched probability",
    }
    for axes, (key, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        for name, found in rows.items():
            axes.ecdf(column(found, key), label=name, color="black" if name == PEER else None)
        axes.set(xlabel=label, xscale="log" if "area" in key else "linear")
    axes.plot([0, 1], [0, 1], color="grey", linewidth=0.5)
    axes.legend(frameon=False)
    figure.axes[0].set_ylabel(f"Share of {len(rows[PEER])} sources")
    figure.savefig(path, dpi=80)


@click.command(help=__doc__)
@click.option("--events", type=click.IntRange(1, 500), default=50, show_default=True)
@click.option("--config", "configs", multiple=True, default=("default", "online"), show_default=True)
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), default="out/peer-campaign", show_default=True
)
def main(events: int, configs: tuple[str, ...], output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    rows: dict[str, list[dict[str, float]]] = {name: [] for name in (PEER, *configs)}
    for job in tqdm(campaign_jobs(load_campaign("search").only(["plain"], events), output), disable=None):
        event, truth = job.payload.event()
        event = replace(event, trigger=replace(event.trigger, singles={}))
        maps = {name: localize(event, load_settings(name)).skymap for name in configs}
        maps[PEER] = bayestar(event, output / f"{job.payload.index:04d}")
        for name, skymap in maps.items():
            rows[name].append(asdict(score(skymap, truth.source.ra, truth.source.dec, truth.source.distance)))

    areas = "Median 90% area", f"Against {PEER}'s", "Median of the ratios", "Median searched area"
    heading(f"{events} events; areas in deg²", "Map", *areas, "Inside 50%", "Inside 90%")
    peer = column(rows[PEER], "area90")
    for name, found in rows.items():
        area, level = column(found, "area90"), column(found, "searched_prob")
        row(
            name, f"{np.median(area):.0f}", f"{np.median(area) / np.median(peer) - 1:+.0%}",
            f"{np.median(area / peer):.2f}", f"{np.median(column(found, 'searched_area')):.0f}",
            np.sum(level <= 0.5), np.sum(level <= 0.9),
        )  # fmt: skip
    plot(rows, output / "peer.png")


if __name__ == "__main__":
    main()
