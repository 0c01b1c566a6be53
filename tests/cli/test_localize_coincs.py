"""The stand-in for bayestar-localize-coincs."""

import copy
import gzip
import itertools
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from fastsky.cli.bayestar import command
from fastsky.cli.main import run
from fastsky.observing.maps import read_map
from tests.helpers.cli import FASTSKY, QUICK, refuse, succeed, write_inputs


@pytest.fixture(scope="module")
def coinc(tmp_path_factory):
    return str(Path(write_inputs(tmp_path_factory.mktemp("coinc"))[0]).with_name("coinc.xml.gz"))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_flag_of_bayestar_is_taken_with_its_default():
    from ligo.skymap.tool.bayestar_localize_coincs import parser

    theirs = parser()
    ours = {flag for each in command.params for flag in each.opts + each.secondary_opts} | {"-h", "--help"}
    assert set(theirs._option_string_actions) <= ours
    defaults = command.make_context("x", ["coinc.xml"]).params
    for name in ("f_low", "f_high_truncate", "waveform", "output"):
        assert defaults[name] == theirs.get_default(name)


def test_lists_and_shortened_flags_parse_as_in_argparse():
    words = "-d V1 K1 --coinc-ev 3 12 --f-lo=15 --keep a.xml b.xml --prior-distance-power -1 --out 7"
    given = command.make_context("x", words.split()).params
    assert (given["disable_detector"], given["coinc_event_id"]) == (("V1", "K1"), (3, 12))
    assert (given["f_low"], given["keep_going"], given["prior_distance_power"]) == (15, True, -1)
    assert (given["inputs"], given["output"]) == (("a.xml", "b.xml"), "7")


def test_usual_call_is_localize_without_rescaling(capsys, coinc):
    succeed(
        capsys, "localize-coincs", coinc, coinc, "-o", "a/b", "--f-high-truncate=1", "--chain-dump", *QUICK
    )
    succeed(capsys, "localize", coinc, "--f-low=30", "-o", "same.fits", *QUICK)
    assert [path.name for path in Path("a/b").iterdir()] == ["0.fits"]
    assert Path("0.hdf5").exists()
    assert fits.getval("a/b/0.fits", "OBJECT", 1) == 0
    np.testing.assert_array_equal(fits.getdata("a/b/0.fits"), fits.getdata("same.fits"))

    succeed(capsys, "localize-coincs", coinc, "--rescale-loglikelihood", "0.83", *QUICK)
    assert read_map("0.fits").skymap.area(0.9) > 1.2 * read_map("same.fits").skymap.area(0.9)


def test_truncating_the_psd_brings_the_source_nearer(capsys, coinc):
    distances = []
    for share in (0.95, 0.15):
        assert run(["localize-coincs", coinc, f"--f-high-truncate={share}", *QUICK]) == 0
        distances.append(fits.getval("0.fits", "DISTMEAN", 1))
    assert distances[1] < 0.9 * distances[0]


def test_series_can_be_disabled(capsys, coinc):
    assert run(["localize-coincs", coinc, "--disable-snr-series", *QUICK]) == 0
    assert "autocorrelation" in capsys.readouterr().err


def test_standard_input(coinc):
    text = gzip.decompress(Path(coinc).read_bytes())
    subprocess.run([*FASTSKY, "localize-coincs", "-", "-d", "V1", *QUICK], input=text, check=True)
    assert fits.getval("0.fits", "INSTRUME", 1) == "H1,L1"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-d", "K1"], "changes nothing"),
        (["-d", "H1", "L1", "V1"], "disabled"),
        (["-d"], "needs a detector"),
        (["--coinc-event-id", "5"], "no coinc 5"),
        (["--waveform", "SEOBNRv4_ROM"], "LAL_DATA_PATH"),
        (["gone.xml"], "gone.xml"),
    ],
)
def test_refusals(capsys, monkeypatch, coinc, flags, words):
    monkeypatch.delenv("LAL_DATA_PATH", raising=False)
    assert words in refuse(capsys, "localize-coincs", coinc, *flags)
    assert not list(Path().iterdir())


@pytest.fixture
def three(coinc):
    """The IDs of three coincs in many.xml, which share their rows."""
    from igwn_ligolw import lsctables, utils

    document = utils.load_filename(coinc)
    for kind in (lsctables.CoincTable, lsctables.CoincMapTable):
        table = kind.get_table(document)
        for row, key in itertools.product(list(table), (8, 12)):
            table.append(copy.copy(row))
            table[-1].coinc_event_id = key
    utils.write_filename(document, "many.xml")
    return ["0", "8", "12"]


def test_keep_going_does_the_rest_and_still_fails(capsys, three):
    Path(f"{three[0]}.fits").mkdir()
    arguments = ["localize-coincs", "many.xml", "-q", *QUICK]
    assert run(arguments) == 2
    assert not Path(f"{three[1]}.fits").exists()
    assert run([*arguments, "-k"]) == 2
    assert "1 of the 3" in capsys.readouterr().err
    assert all(Path(f"{key}.fits").is_file() for key in three[1:])


def test_each_condor_job_makes_its_own_map(monkeypatch, three):
    jobs = {}
    monkeypatch.setattr("fastsky.jobs.submit.submit_commands", lambda commands, _: jobs.update(commands))
    chosen = ["--coinc-event-id", *three[1:]]
    assert run(["localize-coincs", "many.xml", "--condor", *chosen, "-o", "my maps", "-q", *QUICK]) == 0
    assert list(jobs) == three[1:]
    assert run(jobs[three[2]]) == 0
    assert [path.name for path in Path("my maps").iterdir()] == [f"{three[2]}.fits"]


def test_a_condor_job_may_disable_a_detector_that_only_other_coincs_have(shared, monkeypatch):
    from fastsky.io.triggers.read import read_triggers

    files, jobs = [str(shared / f"failing/coinc/forecast{end}.xml.gz") for end in ("", "-psd")], {}
    key = next(each.id for each in read_triggers(files[0]) if "V1" not in each.singles)
    monkeypatch.setattr("fastsky.jobs.submit.submit_commands", lambda commands, _: jobs.update(commands))
    assert run(["localize-coincs", *files, "--condor-submit", "-q", *QUICK, "-d", "V1"]) == 0
    assert run(jobs[key]) == 0 and Path(f"{key}.fits").exists()
