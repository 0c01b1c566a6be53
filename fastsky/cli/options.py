"""Flags that several commands share, and what they mean. Nothing heavy loads until they are parsed."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import click

from fastsky.cli.assignments import assigned_layers
from fastsky.cli.overruled import check_flags
from fastsky.core.errors import InputError
from fastsky.core.notices import warn
from fastsky.core.records import record

if TYPE_CHECKING:
    from fastsky.settings import Settings, Tables

F = TypeVar("F", bound=Callable[..., Any])
FILE = click.Path(readable=False)  # completes as a path; whoever opens it words the errors

# Each flag that stands for a config key: its parameter's name, then the section and the key.
SETTING_FLAGS = {
    "disable_detector": ("input", "disable_detectors"),
    "check_quality": ("input", "check_quality"),
    "open_data": ("input", "open_data"),
    "gate": ("conditioning", "gates"),
    "own_f_low": ("conditioning", "f_low"),
    "auto_gate": ("conditioning", "auto_gate"),
    "find_signal": ("conditioning", "find_signal"),
    "refine": ("model", "refine"),
    "marginalize": ("model", "marginalize"),
    "calibration_convention": ("model", "calibration_convention"),
    "min_distance": ("prior", "min_distance"),
    "max_distance": ("prior", "max_distance"),
    "prior_distance_power": ("prior", "distance_power"),
    "cosmology": ("prior", "cosmology"),
    "rescale_loglikelihood": ("prior", "rescale_loglikelihood"),
    "seed": ("sampler", "seed"),
    "threads": ("sampler", "threads"),
    "effective_samples": ("sampler", "effective_samples"),
    "kernel": ("sampler", "kernel"),
    "counterpart": ("source", "counterpart"),
}
TEMPLATE_FLAGS = ("approximant", "f_low", "f_high")
SOURCE_FLAGS = ("strain", "psd", "asd", "channel", "calibration")


@record
class Choices:
    """What the shared flags ask for."""

    settings: "Settings"
    template: Mapping[str, Any] = field(default_factory=dict)  # overrides of the trigger's template
    sources: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by SOURCE_FLAGS, as typed
    config_files: tuple[str, ...] = ()  # all that were read, those that others extend included


def parse_options(options: Mapping[str, Any]) -> Choices:
    """Turn the values of `shared_options` into choices. Flags that are absent or not given change nothing."""
    from fastsky.settings import checked_tables, config_layers, from_layers

    given = {name: value for name, value in options.items() if value is not None and value != ()}
    given |= _low_frequencies(given.pop("f_low", ()))
    configs = config_layers(given.get("config"))
    assigned = assigned_layers(given.get("set", ()))
    flags = checked_tables(_flag_tables(given), "Settings")
    settings = from_layers([*configs, *assigned, ("", flags)])
    check_flags(given, configs, assigned, flags, settings)
    if settings.model.full and "approximant" in given:
        settings = _with_full_approximant(settings, given["approximant"])
    return Choices(
        settings,
        {name: given[name] for name in TEMPLATE_FLAGS if name in given},
        {name: tuple(given[name]) for name in SOURCE_FLAGS if name in given},
        tuple(str(path) for path, _ in configs),
    )


def _with_full_approximant(settings: "Settings", name: str) -> "Settings":
    """A precessing approximant serves the full posterior. Another can only replace the trigger's."""
    from fastsky.waveforms.generate import precesses

    if precesses(name):
        return replace(settings, model=replace(settings.model, full_approximant=name))
    kept = settings.model.full_approximant
    warn(
        "flag-overruled",
        f"{name} has no precession, so --approximant serves only to condition the data. The full posterior "
        f"uses {'IMRPhenomXPHM or IMRPhenomXP_NRTidalv2' if kept == 'auto' else kept}.",
    )
    return settings


def _low_frequencies(typed: Iterable[str]) -> dict[str, Any]:
    """The values of --f-low: `f_low` for all the detectors, and `own_f_low` by detector."""
    found: dict[str, float] = {}
    for text in typed:
        detector, _, number = text.rpartition(":")
        if detector.upper() in found:
            warn("flag-overruled", f"--f-low is given more than once. Only the last, {text}, counts.")
        try:
            found[detector.upper()] = float(number)
        except ValueError:
            raise InputError(f"--f-low {text} must be a frequency in Hz, or IFO:HZ such as L1:50.") from None
    common = {"f_low": found.pop("")} if "" in found else {}
    return common | ({"own_f_low": found} if found else {})


def _flag_tables(given: Mapping[str, Any]) -> "Tables":
    """The flags that stand for config keys, as a config would hold them."""
    values = {name: given[name] for name in given.keys() & SETTING_FLAGS.keys()}
    if "marginalize" in values:
        names = [name.lower() for name in split_commas(values["marginalize"])]
        values["marginalize"] = [name for name in names if name != "none"]
        if values["marginalize"] and "none" in names:
            warn("flag-overruled", "--marginalize none has no effect beside other names. Give it alone.")
    if "calibration_convention" in values:
        pairs = list(map(_convention, split_commas(values["calibration_convention"])))
        values["calibration_convention"] = last = dict(pairs)
        for name in dict.fromkeys(name for name, convention in pairs if convention != last[name]):
            warn("flag-overruled", f"--calibration-convention names {name} twice. The last one counts.")
    tables: Tables = {}
    if typed := values.get("counterpart"):
        places, labels = list(map(_place, typed)), [text.rpartition("=")[0].strip() for text in typed]
        values["counterpart"] = places if len(places) > 1 else places[0]
        tables["source"] = {"counterpart_names": labels if any(labels) else []}
    for name, value in values.items():
        section, key = SETTING_FLAGS[name]
        tables.setdefault(section, {})[key] = value
    return tables


def split_commas(values: Iterable[str]) -> list[str]:
    return [item for value in values for item in value.replace(",", " ").split()]


def _convention(text: str) -> tuple[str, str]:
    detector, _, convention = text.partition(":")
    if not (detector and convention):
        raise InputError(f"--calibration-convention {text} must be IFO:data or IFO:template.")
    return detector.upper(), convention.lower()


def _place(text: str) -> list[float]:
    """RA and Dec in degrees, and the distance if there is one."""
    from fastsky.observing.galaxies import parse_coordinates

    place = parse_coordinates([text], flag="--counterpart")
    angles = [round(math.degrees(angle[0]), 9) for angle in (place.ra, place.dec)]
    return [value for value in (*angles, float(place.distance[0])) if not math.isnan(value)]


def count(text: str | int) -> int:
    """A whole number, which may be written as 1e6."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def _complete_config(_ctx: click.Context, _parameter: click.Parameter, typed: str) -> list[Any]:
    from click.shell_completion import CompletionItem

    from fastsky.files.config import shipped_names

    names = [CompletionItem(name) for name in shipped_names() if name.startswith(typed)]
    return names or [CompletionItem(typed, type="file")]


def _together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def _many(*flags: str, metavar: str, help: str, type: click.ParamType | None = None) -> Callable[[F], F]:
    return click.option(*flags, metavar=metavar, multiple=True, type=type, help=help)


source_options = _together(
    _many(
        "--strain",
        metavar="[IFO:]PATH",
        type=FILE,
        help="Strain: a file, folder, quoted glob or cache. Repeat it as needed. "
        "Without it, the trigger's SNR series are used.",
    ),
    _many("--psd", metavar="[IFO:]PATH", type=FILE, help="Noise PSD.  [default: estimated from the strain]"),
    _many("--asd", metavar="[IFO:]PATH", type=FILE, help="Noise ASD, in place of a PSD."),
    _many("--channel", metavar="IFO:NAME", help="The strain channel, where a file holds several."),
    _many("--calibration", metavar="IFO:PATH", type=FILE, help="A calibration envelope to marginalise over."),
)

prior_options = _together(
    click.option("--min-distance", type=float, metavar="MPC", help="Least distance.  [default: 0]"),
    click.option(
        "--max-distance",
        type=float,
        metavar="MPC",
        help="Greatest distance.  [default: the best detector's horizon at SNR 4]",
    ),
    click.option(
        "--prior-distance-power", type=float, metavar="K", help="The prior goes as distance^K.  [default: 2]"
    ),
    click.option(
        "--cosmology/--no-cosmology", default=None, help="Make the prior uniform in comoving volume."
    ),
    click.option(
        "--rescale-loglikelihood",
        type=float,
        metavar="X",
        help="Multiply ln L by X squared. BAYESTAR uses 0.83.  [default: 1]",
    ),
)

set_option = _many(
    "--set",
    metavar="SECTION.KEY=VALUE",
    help="Any key of a config file, such as prior.max_distance=500. It beats --config.",
)

run_options = _together(
    click.option(
        "--config",
        metavar="NAME|FILE",
        multiple=True,
        shell_complete=_complete_config,
        help="Settings: a preset, such as online, or a TOML file. Repeat it for layers. Flags beat it.",
    ),
    click.option("--seed", type=int, metavar="N", help="The same seed gives the same map.  [default: 0]"),
    click.option(
        "--threads",
        type=int,
        metavar="N",
        help="Cores to use.  [default: OMP_NUM_THREADS, within the CPU affinity]",
    ),
    click.option(
        "--effective-samples", type=count, metavar="N", help="Stop at this many independent samples."
    ),
)

shared_options = _together(
    source_options,
    _many("--open-data", metavar="IFO,...", help="Download these detectors' strain from GWOSC."),
    click.option(
        "--check-quality/--no-check-quality",
        default=None,
        help="Obey state vectors and quality masks.  [default: on]",
    ),
    _many("-d", "--disable-detector", metavar="IFO", help="Leave this detector out."),
    _many("--gate", metavar="IFO:GPS:SECONDS", help="Inpaint this stretch, given by its centre and length."),
    click.option("--auto-gate/--no-auto-gate", default=None, help="Find and remove glitches.  [default: on]"),
    click.option(
        "--find-signal/--no-find-signal",
        default=None,
        help="Look for the signal within 1 s of the trigger.  [default: on]",
    ),
    click.option("--approximant", metavar="NAME", help="LALSimulation waveform, in place of the trigger's."),
    _many(
        "--f-low",
        metavar="[IFO:]HZ",
        help="Start of the band, in place of the trigger's, or of one detector's.",
    ),
    click.option("--f-high", type=float, metavar="HZ", help="End of the band, in place of the trigger's."),
    click.option("--refine/--no-refine", default=None, help="Fit masses and aligned spins first."),
    _many("--marginalize", metavar="LIST", help="Any of calibration,psd,intrinsic,tides; or none."),
    _many(
        "--calibration-convention",
        metavar="IFO:data|template",
        help="What the envelope's factor multiplies.  [default: data]",
    ),
    prior_options,
    run_options,
    click.option(
        "--kernel", metavar="NAME", help="One of avx512, avx2, portable and numpy.  [default: the fastest]"
    ),
)
