"""Warnings for a flag that was typed, but that another flag or a config deprives of its effect."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fastsky.core.notices import warn

if TYPE_CHECKING:
    from fastsky.settings import Layer, Settings, Tables

# The settings that bound masses and spins, by section.
_BOUNDS = {
    "model": ("chirp_mass_factor", "min_mass_ratio", "min_mass", "max_spin", "max_neutron_star_spin"),
    "prior": ("chirp_mass", "mass_ratio", "mass1", "mass2", "lambda1", "lambda2"),
}


def check_repeats(command: click.Command, arguments: Sequence[str]) -> None:
    """Of an option that takes one value, click keeps the last. Scripts rely on that, so it only warns."""
    if {"-q", "--quiet"} & set(arguments):
        return
    try:
        values, _, order = command.make_parser(click.Context(command)).parse_args(list(arguments))
    except click.UsageError:  # the command itself will say so
        return
    for option, times in Counter(order).items():
        if times > 1 and isinstance(option, click.Option) and not option.multiple:
            if not option.is_flag:
                last = values[option.name or ""]
                warn(
                    "flag-overruled",
                    f"{option.opts[-1]} is given {times} times. Only the last, {last}, counts.",
                )
            elif {*option.opts} & {*arguments} and {*option.secondary_opts} & {*arguments}:
                both = f"{option.opts[-1]} and {option.secondary_opts[-1]}"
                warn("flag-overruled", f"{both} are both given. Only the last counts.")


def check_flags(
    given: Mapping[str, Any],
    configs: Sequence["Layer"],
    assigned: Sequence["Layer"],
    flags: "Tables",
    settings: "Settings",
) -> None:
    """`given` has the options by name, `assigned` a layer for each --set, and `settings` the outcome."""
    typed = [*assigned, ("its own flag", flags)]
    for index, (source, tables) in enumerate(assigned):
        for section, table in tables.items():
            for key, value in table.items():
                winner, final = _last(typed[index:], section, key)
                if final != value:
                    warn("flag-overruled", f"{source} has no effect, because {winner} sets {key} too.")
                elif key in _BOUNDS.get(section, ()) and not settings.model.refines:
                    warn(
                        "flag-overruled",
                        f"{source} has no effect, since the template is fixed. Add --config online.",
                    )

    context = click.get_current_context(silent=True)
    alone = context is None or context.command.name == "localize"  # in a batch, a trigger may bring envelopes
    if alone and "calibration_convention" in given and "calibration" not in given:
        warn("flag-overruled", "--calibration-convention has no effect without --calibration.")

    model, names = settings.model, _last(typed, "model", "marginalize")[1]
    if _last(typed, "model", "refine")[1] is False and model.refines:
        warn(
            "flag-overruled",
            "--no-refine has no effect, because integrating over masses and spins starts by fitting them. "
            "To keep the trigger's template, use --config default without --marginalize intrinsic.",
        )
    if names is None:
        return
    if not names and (kept := model.marginals("calibration" in given)):
        warn(
            "flag-overruled",
            f"--marginalize none leaves {' and '.join(kept)}, which model.full or --calibration implies.",
        )
    # Fewer names than the config's are a choice. Other names were probably meant to be added to them.
    config, listed = _last(configs, "model", "marginalize")
    lost = [name for name in listed or () if name not in model.marginals("calibration" in given)]
    if lost and set(names) - set(listed):
        warn(
            "flag-overruled",
            f"--marginalize replaces the list in {config}, so {' and '.join(lost)} is left out. "
            f"To keep it, give --marginalize {','.join([*lost, *names])}.",
        )


def _last(layers: Sequence["Layer"], section: str, key: str) -> tuple[Any, Any]:
    """The last source that sets a key, and its value. Both are None if there is none."""
    found = [(source, tables[section][key]) for source, tables in layers if key in tables.get(section, {})]
    return found[-1] if found else (None, None)
