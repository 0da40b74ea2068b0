"""The manual agrees with the code."""

import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest
from helpers import cli, write_recording

from gr_afdm import Report, Target, Track, load_profile, load_scene
from gr_afdm.integrity.monitor import Flag
from gr_afdm.report import LinkStatus
from gr_afdm.settings import devices, link, scene, sections

ROOT = Path(__file__).parent.parent
PAGES = [
    *sorted(ROOT.glob("*.md")),
    ROOT / "calibration" / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
]


def text(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def code_in(name):
    return " ".join(re.findall(r"```.*?```|`[^`]+`", text(name), re.DOTALL))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https://)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_key_is_in_the_manual():
    tables = (sections.Waveform, sections.RxSite, sections.Processing, scene.Faults, scene.Mover)
    tables += (scene.Vehicle, scene.Lane, scene.Person, scene.Diffuse, scene.Leakage)
    for page, keys in {
        "profiles-and-scenes.md": [key for table in tables for key in table.model_fields],
        "link.md": [*link.Link.model_fields, *(field.name for field in fields(LinkStatus))],
        "tracking.md": sections.Tracking.model_fields,
        "troubleshooting.md": [*sections.Wiring.model_fields, *get_args(Flag)],
        "radios.md": [*devices.Port.model_fields, *devices.Switch.model_fields],
        "recordings.md": [field.name for kind in (Report, Target, Track) for field in fields(kind)],
    }.items():
        keys = [key for key in keys if key != "fast_lines"]  # no finished report has it
        assert [key for key in keys if not re.search(rf"\b{key}\b", code_in(page))] == []


@pytest.mark.parametrize(("page", "printed"), [("python.md", "0.0"), ("blocks.md", "3 targets")])
def test_the_python_examples_run(page, printed, tmp_path):
    write_recording(tmp_path / "walk", load_profile("paper"), load_scene("paper"), 1)
    examples = re.findall(r"```python\n(.*?)```", text(page), re.DOTALL)
    assert examples
    for code in examples:
        assert printed in subprocess.check_output(
            [sys.executable, "-c", code], cwd=tmp_path, text=True
        )


def test_the_example_estimator_finds_a_target(tmp_path):
    (tmp_path / "beam.py").write_text(
        re.findall(r"```python\n(.*?)```", text("extending.md"), re.DOTALL)[0]
    )
    assert cli("simulate", "--method", "beam.py:Beam", cwd=tmp_path).stdout.count("found") == 1
