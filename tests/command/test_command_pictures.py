"""`pairs`, and the flags that shape a picture."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import LogNorm

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.plots.figure import ResultFigure

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)), columns=list("cab"))
TABLE = TABLE.assign(b=10**TABLE.b, chain=np.arange(400) % 2 * 8 + 2)
TABLE.loc[:4, "a"] = np.nan


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch):
    """Those that were saved, from a folder that holds the table."""
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)
    saved, save = [], ResultFigure.savefig
    monkeypatch.setattr(
        ResultFigure, "savefig", lambda own, *a, **k: (saved.append(own), save(own, *a, **k))
    )
    return saved


def run(line):
    return main(line.split())


def test_pairs_are_stored_described_and_drawn(figures, capsys):
    assert run("pairs t.csv --by chain --grid 30 --out p.zarr --plot p.png --levels 50%,0.9") == 0
    said = capsys.readouterr()
    assert "Densities of c, a, b, and of 3 pairs" in said.out and "Try --scale b=log" in said.out
    assert "dropped up to 5 of 400 rows" in said.err
    tree, expected = (
        fsu.open_result("p.zarr"),
        fsu.pairs(TABLE[list("cab")], by=TABLE.chain, grid=30),
    )
    for node in expected.descendants:
        xr.testing.assert_allclose(tree[node.path].to_dataset(), node.to_dataset())
    assert "50% and 90% of the mass" in figures[0].get_suptitle()
    assert run("info p.zarr") == 0
    assert "395 to 400 in each panel" in capsys.readouterr().out
    assert run("plot p.zarr --out again.svg") == run("plot p.zarr/c/b --out one.png") == 0
    assert [len(own.axes) for own in figures] == [7, 7, 3]
    assert run("interpolate p.zarr/c t.csv --out v.csv") == 0


def test_flags_and_keys_shape_the_picture(figures, tmp_path):
    flags = "--cmap magma --norm log --vmin 1e-3 --vmax 1 --title Mine --frame all"
    assert run(f"density t.csv --x c --x a --out d.zarr --plot d.png {flags}") == 0
    assert run(f"plot d.zarr --out e.png {flags}") == 0
    keys = 'cmap = "magma"\nnorm = "log"\nvmin = 1e-3\nvmax = 1\ntitle = "Mine"\nlevels = [0.5]'
    (tmp_path / "job.toml").write_text(f'input = "t.csv"\nx = ["c", "a"]\nplot = "f.png"\n{keys}')
    assert run("run job.toml") == 0
    for axes, _ in (figure.axes for figure in figures):
        mesh = axes.collections[0]
        assert (mesh.cmap.name, mesh.get_clim(), axes.get_title()) == ("magma", (1e-3, 1), "Mine")
        assert isinstance(mesh.norm, LogNorm)
    assert len(figures) == 3


def test_several_results_get_a_legend(figures):
    assert run("density t.csv --x c --out c.zarr") == run("density t.csv --x a --out a.nc") == 0
    assert run("plot c.zarr a.nc --out 1.png --linestyle dashed --linewidth 3") == 0
    assert run("plot c.zarr a.nc --out 2.png --label one --label two --color red") == 0
    legends = [
        [text.get_text() for text in own.axes[0].get_legend().get_texts()] for own in figures
    ]
    assert legends == [["c", "a"], ["one", "two"]]
    first, second = (own.axes[0].lines[0] for own in figures)
    assert (first.get_linestyle(), first.get_linewidth(), second.get_color()) == ("--", 3, "red")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("pairs t.csv --out p.nc", "saved as Zarr"),
        ("pairs t.csv --out p.zarr --rotate", "flag of `fsu-dask density`"),
        ("density t.csv --x c --out p.zarr --cmap magma", "Add --plot"),
        ("density t.csv --x c --out p.zarr --plot p.png --cmap mgma", "Did you mean 'magma'"),
        ("density t.csv --x c --out p.zarr --plot p.png --levels 68", "shares from 0 to 1"),
        ("density t.csv --x c --out p.zarr --plot p.png --levels most", "shares such as"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(line, message, tmp_path, capsys):
    assert run(line) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]
