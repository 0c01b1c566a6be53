"""`fastsky summary`: figures, galaxy ranks and exports of any sky map."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from fastsky.cli.options import FILE, split_commas
from fastsky.core.errors import InputError
from fastsky.core.runtime import offline
from fastsky.files.atomic import check_outputs, write_file

if TYPE_CHECKING:
    from fastsky.observing.galaxies import Galaxies

_RANKED_COLUMNS = ("rank", "credible_level", "searched_area_deg2", "volume_credible_level")


@click.command("summary")
@click.argument("path", metavar="MAP", type=FILE)
@click.option("--level", multiple=True, metavar="PERCENT", help="Credible levels.  [default: 50,90]")
@click.option("--coordinate", multiple=True, metavar="RA,DEC[,MPC]", help="Look up this position.")
@click.option("--galaxies", type=FILE, metavar="TABLE", help="Rank a table with columns ra, dec, distance.")
@click.option("--ranked", type=FILE, metavar="FILE.csv", help="Write that table with its ranks and levels.")
@click.option("--moc", type=FILE, metavar="FILE.fits", help="Write the largest level's region as a MOC.")
@click.option("--flat", type=FILE, metavar="FILE.fits.gz", help="Write a fixed-resolution HEALPix map.")
@click.option("--nside", type=int, metavar="N", help="Its resolution.  [default: to suit the map]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
def command(
    path: str,
    level: Sequence[str],
    coordinate: Sequence[str],
    galaxies: str | None,
    ranked: str | None,
    moc: str | None,
    flat: str | None,
    nside: int | None,
    as_json: bool,
) -> None:
    """Print the areas, volumes and modes of MAP, from fastsky or another tool.

    \b
    Examples:
      fastsky summary event.multiorder.fits --level 50,90,99 --coordinate 197.45,-23.38,40
      fastsky summary event.multiorder.fits --galaxies nearby.csv --ranked targets.csv
      fastsky summary event.multiorder.fits --moc region90.fits --flat event.fits.gz
    """
    percents = sorted({_percent(text) for text in split_commas(level)}) or [50.0, 90.0]
    if ranked and not galaxies:
        raise click.UsageError("--ranked needs --galaxies.")
    if nside is not None and not flat:
        raise click.UsageError("--nside needs --flat.")
    check_outputs({"--ranked": ranked, "--moc": moc, "--flat": flat}, [path, galaxies or ""])
    with offline():
        from fastsky.observing.galaxies import parse_coordinates, read_galaxies

        places = {"coordinates": parse_coordinates(coordinate)} if coordinate else {}
        if galaxies:
            places["galaxies"] = read_galaxies(galaxies)

        from fastsky.io.products.summary import json_text
        from fastsky.observing.maps import flat_order, read_map, write_flat, write_moc
        from fastsky.observing.report import Report, report_lines

        source = read_map(path)
        if flat:
            write_flat(source, flat, flat_order(nside, source.skymap))
        report = Report(source)
        found = report.overview(percents) | {key: report.ranked(each) for key, each in places.items()}
        if moc:
            write_moc(report.regions, moc, percents[-1] / 100)
        if ranked:
            _write_ranked(ranked, places["galaxies"], found["galaxies"])
    click.echo(json_text(found).rstrip() if as_json else "\n".join(report_lines(found)))


def _percent(text: str) -> float:
    try:
        percent = float(text.removesuffix("%"))
    except ValueError:
        percent = math.nan
    if not 1 <= percent < 100:
        raise InputError(f"--level {text} must be a percentage from 1 to below 100, such as 90.")
    return percent


def _write_ranked(path: str, galaxies: "Galaxies", ranking: list[dict[str, Any]]) -> None:
    from fastsky.observing.galaxies import table_text

    # A table that was ranked before gets fresh columns, not a second set.
    kept = [place for place, name in enumerate(galaxies.header) if name not in _RANKED_COLUMNS]
    rows = [
        [galaxies.rows[entry["row"] - 1][place] for place in kept]
        + ["" if math.isnan(entry[name]) else f"{entry[name]:.9g}" for name in _RANKED_COLUMNS]
        for entry in ranking
    ]
    header = [*(galaxies.header[place] for place in kept), *_RANKED_COLUMNS]
    write_file(path, table_text(header, rows, path).encode())
