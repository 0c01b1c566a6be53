import re
from dataclasses import asdict, dataclass
from pathlib import Path

import pytest

from fastsky.cli.localize import command
from fastsky.cli.options import SETTING_FLAGS, parse_options
from fastsky.core.errors import InputError
from fastsky.files.config import find_config, from_table, read_toml, shipped_names
from fastsky.settings import Settings, load_settings

PAGE = (Path(__file__).parents[2] / "docs/reference/settings.md").read_text()


def from_flags(*flags):
    return parse_options(command.make_context("localize", ["t.json", "-o", "m.fits", *flags]).params).settings


def test_default_config_lists_every_key_at_its_default():
    assert load_settings("default") == Settings()
    listed = read_toml(find_config("default"))
    for section, table in asdict(Settings()).items():
        assert listed[section].keys() == table.keys()


@pytest.mark.parametrize("name", shipped_names())
def test_shipped_configs_load_and_their_changes_rebuild_them(name):
    settings = load_settings(name)
    assert load_settings(None, settings.changes()) == settings
    assert (settings == Settings()) == (name == "default")


def test_flag_beats_config_beats_default(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text("[sampler]\nseed = 5\nsamples = 2e4\n[prior]\ncosmology = true\nmax_distance = 90\n")
    settings = from_flags("--config", str(path), "--seed", "0", "--no-cosmology")
    assert settings.changes() == {"sampler": {"samples": 20_000}, "prior": {"max_distance": 90.0}}
    assert from_flags("--config", "thorough", "--no-refine", "--marginalize", "none") == Settings()
    assert from_flags() == Settings()


def test_config_may_be_repeated(tmp_path):
    (tmp_path / "mine.toml").write_text("[sampler]\nseed = 5\n")
    settings = from_flags("--config", "full", "--config", str(tmp_path / "mine.toml"))
    assert settings == load_settings("full", {"sampler": {"seed": 5}})


def test_config_may_need_a_flag_to_be_valid(tmp_path):
    (tmp_path / "log.toml").write_text("[prior]\ndistance_power = -1\n")
    assert from_flags(f"--config={tmp_path}/log.toml", "--min-distance=1").prior.distance_power == -1


def test_every_flag_reaches_the_key_that_the_manual_names():
    values = {
        "--disable-detector": "v1",
        "--open-data": "H1,L1",
        "--gate": "L1:1187008881.39:0.2",
        "--marginalize": "PSD, calibration",
        "--calibration-convention": "v1:Template",
        "--kernel": "numpy",
        "--f-low": "L1:50",
        "--counterpart": "197.45,-23.38",
    }
    switches = {flag for each in command.params if getattr(each, "is_flag", 0) for flag in each.opts}
    rows = re.findall(r"\| `(--[a-z-]+)(?: IFO:HZ)?` \| `(\w+)\.(\w+)`", PAGE)
    assert {row[1:] for row in rows} == set(SETTING_FLAGS.values())
    for flag, section, key in rows:
        value = [] if flag.replace("--no-", "--") in switches else [values.get(flag, "3")]
        changes = from_flags(flag, *value).changes()
        assert {name: list(table) for name, table in changes.items()} == {section: [key]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_manuals_config_however_it_is_saved(tmp_path, encoding):
    text = "# réglages\n" + re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
    text = text.replace("[prior]", "[Prior]").replace("max_distance", "Max-Distance")
    (tmp_path / "c.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert load_settings(tmp_path / "c.toml").changes() == {
        "prior": {"max_distance": 3000, "cosmology": True},
        "sampler": {"effective_samples": 200_000},
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[sampler]\nsede = 1", "Did you mean seed?"),
        ("[samplr]\nseed = 1", "Did you mean sampler?"),
        ("seed = 1", "under [sampler]"),
        ("[prior]\nseed = 1", "belongs under [sampler]"),
        ("[sampler]\nseed = 1.5", "whole number"),
        ("[sampler]\nseed = true", "whole number"),
        ("[sampler]\nseed = -1", "between 0"),
        ("[sampler]\nseed = 1\nSeed = 2", "twice"),
        ("[prior]\ncosmology = 'no'", "true or false"),
        ("[prior]\nmax_distance = 'far'", 'a number or "auto"'),
        ("[prior]\nmax_distance = nan", "max_distance"),
        ("[model]\nmarginalize = [1]", "a list"),
        ("[model]\nmarginalize = ['spin']", "spin"),
        ("[model]\ncalibration_convention = 'data'", "a table"),
        ("format_version = 2", "Upgrade"),
        ("[sampler\n", "not valid TOML"),
    ],
)
def test_bad_config_is_one_line_that_names_the_file(tmp_path, text, words):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        load_settings(tmp_path / "bad.toml")
    assert words in str(caught.value)
    assert "bad.toml" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_unknown_name_lists_the_shipped_ones():
    with pytest.raises(InputError, match="thorough"):
        load_settings("thorugh")


def test_tables_nest_and_required_keys_are_named():
    @dataclass
    class Inner:
        span: tuple[float, float]

    @dataclass
    class Outer:
        parts: tuple[Inner, ...] = ()

    assert from_table(Outer, {"parts": [{"span": [1, 2]}]}, "f") == Outer((Inner((1.0, 2.0)),))
    with pytest.raises(InputError, match="span is missing"):
        from_table(Outer, {"parts": [{}]}, "f")
    with pytest.raises(InputError, match="2 items"):
        from_table(Inner, {"span": [1, 2, 3]}, "f")
