"""`fastsky validate`: maps against injections."""

import math
from pathlib import Path

import click

from fastsky.core.advice import warning_lines
from fastsky.core.errors import InputError
from fastsky.core.runtime import offline

_PATH = click.Path(path_type=Path)


@click.command("validate")
@click.argument("campaigns", nargs=-1, metavar="[CAMPAIGN]...")
@click.option(
    "-o", "--output", type=_PATH, metavar="DIR", help="Folder for tables and plots. A run resumes in it."
)
@click.option(
    "--analysis", "analyses", multiple=True, metavar="NAME", help="Run only this analysis. Repeatable."
)
@click.option(
    "--events",
    type=click.IntRange(1, 1_000_000),
    metavar="N",
    help="Events per campaign, in place of the config's.",
)
@click.option("--data", type=_PATH, metavar="DIR", help="Where a campaign's recordings of real noise are.")
@click.option("--threads", type=click.IntRange(1), metavar="N", help="Cores to use.  [default: all allowed]")
@click.option(
    "--map", "skymap", type=_PATH, metavar="FILE", help="In place of a campaign: test this one map."
)
@click.option("--truth", type=_PATH, metavar="FILE", help="With --map: the truth.json of fastsky simulate.")
def command(
    campaigns: tuple[str, ...],
    output: Path | None,
    analyses: tuple[str, ...],
    events: int | None,
    data: Path | None,
    threads: int | None,
    skymap: Path | None,
    truth: Path | None,
) -> int:
    """Test that sources lie inside the p% region p% of the time.

    Each CAMPAIGN is a TOML file or a shipped name, such as bbh-hlv, bns-hl, search or precession.
    The exit code is 1 if a P-P line or the regions' coverage fails its test, or if an event gives no map.

    \b
    Examples:
      fastsky validate bbh-hlv -o validation
      fastsky validate --map demo/demo.multiorder.fits --truth demo/truth.json
    """
    if skymap or truth:
        if not (skymap and truth) or campaigns or output or analyses or events or data:
            raise click.UsageError("--map and --truth go together, and with nothing else")
        with offline():
            click.echo(_where(skymap, truth))
        return 0
    if not (campaigns and output):
        raise click.UsageError("Give a CAMPAIGN and -o DIR, or else --map and --truth")

    from fastsky.validation.campaign import load_campaign

    loaded = [load_campaign(name, data).only(analyses, events) for name in dict.fromkeys(campaigns)]
    if len({campaign.name for campaign in loaded}) < len(loaded):
        raise InputError("Two campaigns have the same name, and would share their files. Rename one.")
    if unknown := set(analyses).difference(*(campaign.analyses for campaign in loaded)):
        raise InputError(f"No campaign has an analysis {min(unknown)!r}. Check --analysis.")
    with offline():
        from fastsky.validation.report import format_table, passed
        from fastsky.validation.run import run_campaigns

        lines = run_campaigns(loaded, output, threads)
    click.echo(format_table(lines))
    return 0 if passed(lines) else 1


def _where(path: Path, truth: Path) -> str:
    from fastsky.observing.maps import read_map
    from fastsky.simulation.files import read_truth
    from fastsky.validation.scores import score

    ra, dec, distance = read_truth(truth)
    source = read_map(path)
    skymap = source.skymap
    found = score(skymap, ra, dec, distance)
    lines = [
        f"Source    RA {math.degrees(ra):.2f} deg, Dec {math.degrees(dec):+.2f} deg, {distance:,.0f} Mpc",
        f"Sky       on the {found.searched_prob:.1%} contour, found after searching "
        f"{found.searched_area:,.1f} deg2 (the 90% region covers {found.area90:,.1f})",
    ]
    if math.isfinite(skymap.distmean):
        lines.append(f"Distance  {found.searched_prob_dist:.1%} of the probability is nearer")
        lines.append(f"Volume    on the {found.searched_prob_vol:.1%} contour")
    return "\n".join([*lines, *warning_lines(source.warning_codes)])
