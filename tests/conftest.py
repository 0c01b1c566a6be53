import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and triggers, which is kept outside the repository."""
    folder = Path(os.environ.get("FASTSKY_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared")
    if not (folder / "cases").is_dir():
        reason = f"no reference data in {folder}: set FASTSKY_TEST_DATA"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
