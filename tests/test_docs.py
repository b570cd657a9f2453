import re
import runpy
import tomllib

from pytest import approx
from support import ROOT


def test_the_input_reference_matches_the_schema():
    job = runpy.run_path(ROOT / "jobs" / "make_reference.py")
    assert job["PAGE"].read_text(encoding="utf-8") == job["page"](), "run jobs/make_reference.py"


def test_the_smallest_study_in_the_manual(solve):
    text = (ROOT / "docs" / "studies.md").read_text(encoding="utf-8")
    document = tomllib.loads(re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1])
    # 100 MW of solar covers the day; gas covers the night.
    assert solve(document).objective == approx(100 * 70_000 + 4380 * 60 * 45)
