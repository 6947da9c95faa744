"""The code in the README and in the pages of examples runs as printed."""

import re
import shutil
from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

from fsu_dask.command import main

ROOT = Path(__file__).parents[2]


def run_page(name):
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})
    return text


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(matplotlib.rcParams, "backend", "agg")


@pytest.mark.parametrize("name", ["../README.md", "distributions.md"])
@pytest.mark.filterwarnings("error::fsu_dask.SmoothingWarning")
def test_the_first_examples_run(clone, name):
    for line in re.findall(r"^fsu-dask (pairs [^#\n]*)", run_page(name), re.MULTILINE):
        assert main(line.split()) == 0
    assert imread("corner.png").std() > 0.05


def test_the_gallery_draws_each_of_its_pictures(clone, tmp_path):
    shown = re.findall(r"\]\(gallery/(.*?)\)", run_page("gallery.md"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))
    for name in shown:
        assert imread(name).std() > 0.05
        assert (ROOT / "docs" / "gallery" / name).is_file()


def test_the_examples_of_migration_hold():
    run_page("migrating.md")
