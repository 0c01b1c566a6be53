"""Configs over configs, `--set`, and flags that something else deprives of their effect."""

import pytest

from fastsky import InputError, load_settings, read_event
from fastsky.cli.assignments import names_a_setting
from fastsky.cli.localize import command
from fastsky.cli.main import run
from fastsky.cli.options import parse_options
from fastsky.cli.overruled import check_repeats
from fastsky.core.notices import collect_warnings
from tests.helpers.cli import write_inputs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text("[model]\nmax_spin = 0.5\n[conditioning]\ndrift_threshold = 2\n")
    (tmp_path / "site").mkdir()
    (tmp_path / "site/base.toml").write_text('extends = "full"\n[sampler]\nseed = 1\nsamples = 20000\n')
    (tmp_path / "site/run.toml").write_text('Extends = ["base.toml", "../mine.toml"]\n[sampler]\nseed = 2\n')
    return tmp_path


def parsed(**options):
    with collect_warnings(hold=True) as warnings:
        return parse_options(options), warnings


def test_a_later_config_beats_an_earlier_one_key_by_key(folder):
    settings = load_settings(["full", "mine.toml"])
    assert (settings.model.full, settings.model.max_spin, settings.conditioning.drift_threshold) == (
        True,
        0.5,
        2,
    )
    assert load_settings([folder / "mine.toml", "full"]).conditioning == load_settings("full").conditioning


def test_a_file_extends_presets_and_files_beside_it(folder):
    choices, warnings = parsed(config="site/run.toml")
    assert choices.settings == load_settings(
        ["full", "mine.toml"], {"sampler": {"seed": 2, "samples": 20_000}}
    )
    names = [path.rpartition("/")[2] for path in choices.config_files]
    assert (names, warnings) == (["full.toml", "base.toml", "mine.toml", "run.toml"], [])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('extends = "bad.toml"', "extends itself"),
        ('extends = "site/../bad.toml"', "extends itself"),
        ('extends = "ful"', "There is no config"),
        ('extends = ""', "There is no config"),
        (f'extends = "{"x" * 300}"', "There is no config"),
        ("extends = 3", "must name a config"),
        ('extends = "full"\nEXTENDS = "online"', "twice"),
        ('[model]\nextends = "full"', "at the top"),
        ('extends = "mine.toml"\n[model]\nmax_spin = 3', "max_spin"),
    ],
)
def test_a_bad_extends_names_its_file(folder, text, words):
    (folder / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=words) as caught:
        load_settings("bad.toml")
    assert str(caught.value).startswith("bad.toml")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sampler.seed=3", 3),
        (" Sampler.Effective-Samples = 2e4 ", 20_000),
        ("sampler.kernel=numpy", "numpy"),
        ('sampler.kernel="numpy"', "numpy"),
        ("prior.max_distance=auto", None),
        ("prior.cosmology=True", True),
        ("model.max_spin=.25", 0.25),
        ("model.marginalize=[calibration, psd]", ("calibration", "psd")),
        ("model.marginalize=calibration,psd", ("calibration", "psd")),
        ("conditioning.gates=[]", ()),
        ("model.calibration_convention={V1=template}", {"V1": "template"}),
        ("conditioning.gates=L1:1187008881.39:0.2", ("L1:1187008881.39:0.2",)),
        ("source.counterpart=[1,2]", (1.0, 2.0)),
        ("source.counterpart=1,-2", (1.0, -2.0)),
        ("source.counterpart=[[1,2],[3,4,5]]", ((1.0, 2.0), (3.0, 4.0, 5.0))),
        ("input.open_data_url=https://example.org/?a=b", "https://example.org/?a=b"),
    ],
)
def test_set_beats_every_config(folder, text, value):
    choices, warnings = parsed(config=("site/run.toml",), set=(text,))
    section, key = text.partition("=")[0].strip().lower().replace("-", "_").split(".")
    assert (getattr(getattr(choices.settings, section), key), warnings) == (value, [])
    assert choices.settings.model.full and names_a_setting(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sampler.seed", "SECTION.KEY=VALUE"),
        ("sampler.seed=", "SECTION.KEY=VALUE"),
        ("seed=1", r"under \[sampler\]"),
        ("prior.seed=1", r"under \[sampler\]"),
        ("sampler.sede=1", "Did you mean seed"),
        ("sampler.seed=one", "whole number"),
        ("sampler.seed=1\nsamples=5", "whole number"),
        ("sampler.seed=-1", "between 0"),
        ("prior.max_distance=nan", "finite"),
        ("source.counterpart=[1,[2", "a list"),
    ],
)
def test_a_bad_set_is_one_line_that_quotes_it(text, words):
    with pytest.raises(InputError, match=words) as caught:
        parsed(set=(text,))
    assert str(caught.value).startswith(f"--set {text.split()[0]}") and "\n" not in str(caught.value)


def test_submit_commands_are_not_settings():
    assert not any(map(names_a_setting, ["priority=5", "input=a.txt", "MY.Name=1", "+Source.x=1"]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": 1, "set": ("sampler.seed=2",)}, "--set sampler.seed=2 has no effect"),
        ({"set": ("sampler.seed=2", "sampler.seed=1")}, "--set sampler.seed=2 has no effect"),
        ({"config": "online", "refine": False}, "--no-refine has no effect"),
        ({"config": "full", "marginalize": ("none",)}, "leaves intrinsic"),
        ({"calibration": ("H1:a.txt",), "marginalize": ("none",)}, "leaves calibration"),
        ({"marginalize": ("psd", "none")}, "beside other names"),
        ({"config": "online", "marginalize": ("psd",)}, "give --marginalize intrinsic,psd"),
        ({"calibration": ("V1:a",), "calibration_convention": ("V1:data", "V1:template")}, "names V1 twice"),
        ({"calibration_convention": ("V1:data",)}, "without --calibration"),
        ({"set": ("model.max_spin=0.5",)}, "the template is fixed"),
        ({"set": ("model.max_spin=0.5",), "refine": True}, None),
        ({"seed": 1, "set": ("sampler.seed=1",)}, None),
        ({"config": "thorough", "marginalize": ("none",), "refine": False}, None),
        ({"config": "thorough", "marginalize": ("psd",)}, None),
        ({"config": "full", "marginalize": ("psd",)}, None),
    ],
)
def test_a_flag_without_effect_is_named(options, words):
    choices, warnings = parsed(**options)
    assert [words in warning for warning in warnings] == ([True] if words else [])
    assert choices.settings.sampler.seed in (0, 1)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--seed 1 --seed=2", "--seed is given 2 times. Only the last, 2,"),
        ("-o a.fits --output b.fits", "Only the last, b.fits,"),
        ("--refine --no-refine", "--refine and --no-refine"),
        ("--refine --refine --strain a --strain b --seed 1", None),
        ("--no-such-flag", None),
    ],
)
def test_a_repeated_flag_is_named(flags, words):
    with collect_warnings(hold=True) as warnings:
        check_repeats(command, ["trigger.json", *flags.split()])
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_inputs_that_a_run_cannot_use_are_named(tmp_path):
    write_inputs(tmp_path)
    coinc, gated = next(tmp_path.glob("coinc*")), load_settings(None, {"conditioning": {"gates": "H1:1e9:1"}})
    assert read_event(coinc, channel="H1:STRAIN").warnings[0].startswith("--channel has no effect")
    assert read_event(coinc, settings=gated).warnings[0].startswith("--gate has no effect")
    rows = (f"{frequency} 1 0 0.95 -0.05 1.05 0.05" for frequency in (10, 30, 100, 300, 1000))
    (tmp_path / "envelope.txt").write_text("\n".join(rows))
    (warning,) = read_event(coinc, calibration={"K1": tmp_path / "envelope.txt"}).warnings
    assert warning.startswith("K1 has a calibration envelope but no trigger row")


def test_the_command_warns_of_a_repeat_and_will_not_overwrite_an_extended_config(capsys, folder):
    assert run(["localize", "none.json", "--config", "site/run.toml", "-o", "a.fits", "-o", "mine.toml"]) == 2
    warning, error = capsys.readouterr().err.splitlines()
    assert warning.startswith("Warning: --output is given 2 times") and "mine.toml" in error
