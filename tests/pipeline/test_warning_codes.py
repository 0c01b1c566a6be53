"""Every warning's code is explained, and reaches each file that a script may read."""

import ast
import json
import re
from pathlib import Path

from astropy.io import fits

import fastsky as package
from tests.helpers.batch import QUICK, fastsky, make_flat, table

PAGE = Path(__file__).parents[2] / "docs/reference/warnings.md"


def codes_in_source():
    for path in Path(package.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("warn", "Notice.of"):
                if isinstance(node.args[0], ast.Constant):
                    yield node.args[0].value
                else:
                    assert path.name == "notices.py", f"{path}:{node.lineno} hides its code"


def test_the_page_lists_exactly_the_codes_in_the_source():
    first_cells = [line.split("|")[1] for line in PAGE.read_text().splitlines() if line.startswith("|")]
    assert set(re.findall("`(.+?)`", " ".join(first_cells))) == {*codes_in_source(), "other"}


def test_codes_reach_the_summary_the_header_and_the_table(tmp_path):
    flags, _ = make_flat(1, tmp_path)
    path = tmp_path / "triggers/ev0.json"
    trigger = json.loads(path.read_text())
    path.write_text(json.dumps(trigger | {"gps_time": float(trigger["gps_time"]) + 0.4, "colour": "red"}))
    assert (
        fastsky(
            "batch", "triggers", "-o", "out", "--also", "summary", *flags, *QUICK, cwd=tmp_path
        ).returncode
        == 0
    )

    codes = ["unknown-key", "time-shifted"]
    (summary,) = (json.loads(each.read_text()) for each in (tmp_path / "out").glob("*.summary.json"))
    (skymap,) = (tmp_path / "out").rglob("*.fits")
    assert summary["warning_codes"] == codes and len(summary["warnings"]) == 2
    assert -0.43 < summary["checks"]["time_shift"] < -0.37
    assert fits.getheader(skymap, 1)["WARNINGS"].split(",") == codes
    assert re.findall("[a-z-]+", table(tmp_path / "out")["ev0"]["warning_codes"]) == codes
