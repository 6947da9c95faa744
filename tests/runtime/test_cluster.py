"""Starting and joining clusters, and the errors that come before any computing."""

import io
import os
import signal
import socket
import sys
import time
import traceback

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
from clusters import listening, loopback_cluster
from distributed import Client, Security
from distributed.comm import CommClosedError
from stored import example, load, names_in

import fsu_dask as fsu
from fsu_dask import cluster
from fsu_dask.cluster import check_visible, connect
from fsu_dask.command import main
from fsu_dask.readers import source
from fsu_dask.runtime import progress
from fsu_dask.runtime.schedulers import active_client
from fsu_dask.store.location import locate


@pytest.fixture(scope="module")
def local():
    """Not the default client, so that the tests beside it stay embedded."""
    with loopback_cluster(1) as running:
        yield running


@pytest.fixture
def client(local):
    with connect(scheduler=local.scheduler_address) as connected:
        yield connected


@pytest.fixture
def impatient():
    with dask.config.set({"distributed.comm.timeouts.connect": "500ms"}):
        yield


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheduler": "tcp://127.0.0.1:1", "workers": 2}, "only one"),
        ({"scheduler": "tcp://127.0.0.1:1", "scheduler_file": "a.json"}, "only one"),
        ({"scheduler_file": "a.json", "memory_limit": "1GiB"}, "dask worker --memory-limit"),
        ({"scheduler_file": "absent.json"}, "absent.json"),
        ({"scheduler_file": __file__}, "holds no address"),
        ({"scheduler": ""}, "Can't reach"),
        ({"scheduler": "127.0.0.1"}, "Can't reach"),
        ({"scheduler": "nosuch://127.0.0.1:1"}, "Can't reach"),
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "memory_limit": "10MB"}, "can't start"),
        *(({"memory_limit": size}, "such as 2GiB") for size in ("", "GiB", "2", "-1GB", "2 bags")),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(fsu.InputError, match=message), connect(**arguments):
        pass


def test_embedded_sets_the_limit_for_the_block_only():
    with connect(memory_limit="2GiB") as client:
        assert client is None
        assert dask.config.get("fsu-dask.memory-limit") == 2**31
    assert dask.config.get("fsu-dask.memory-limit", None) is None


def test_a_local_cluster_is_private_quiet_and_tidy(tmp_path, capfd):
    before = listening(psutil.Process())
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        connect(workers=2, memory_limit="1GiB") as client,
    ):
        assert active_client() is client
        workers = client.scheduler_info()["workers"].values()
        assert [worker["memory_limit"] for worker in workers] == [2**30] * 2
        assert {address.ip for address in listening(psutil.Process()) - before} == {"127.0.0.1"}
        assert list(tmp_path.glob("*/worker-*"))
        if os.name == "posix":  # a terminal sends Ctrl-C to the workers too
            processes = client.run(os.getpid)
            for process in processes.values():
                os.kill(process, signal.SIGINT)
            assert client.gather(client.map(time.sleep, [0.1, 0.11])) == [None, None]
            assert client.run(os.getpid) == processes
        with pytest.raises(ValueError, match="invalid literal"):
            progress.persist(dask.delayed(int)("text"), stage="fail")
    assert active_client() is None
    assert not list(tmp_path.glob("*/worker-*"))
    assert capfd.readouterr() == ("", "")


def test_dasks_tls_settings_apply(tmp_path):
    pytest.importorskip("cryptography")
    keys = Security.temporary()
    (tmp_path / "both.pem").write_text(keys.tls_client_key + keys.tls_client_cert)
    names = ("ca-file", "client.cert", "scheduler.cert", "worker.cert")
    settings = {f"distributed.comm.tls.{name}": str(tmp_path / "both.pem") for name in names}
    settings["distributed.comm.require-encryption"] = True
    with dask.config.set(settings), connect(workers=1) as owner:
        assert owner.scheduler.address.startswith("tls://127.0.0.1:")
        with connect(scheduler=owner.scheduler.address) as guest:
            assert guest.submit(abs, -1).result() == 1


def test_an_unreachable_scheduler(impatient, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    np.save("points.npy", [1.0, 2.0])
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert main(["density", "points.npy", "--out", "a.zarr", "--scheduler", address]) == 2
    (message,) = capfd.readouterr().err.splitlines()
    assert f"Can't reach a Dask scheduler at '{address}'" in message
    assert names_in(tmp_path) == ["points.npy"]


def test_a_scheduler_without_workers(monkeypatch):
    monkeypatch.setattr(cluster, "_patience", lambda: 2)
    with (
        loopback_cluster(0) as empty,
        pytest.raises(fsu.InputError, match="no workers"),
        connect(scheduler=empty.scheduler_address),
    ):
        pass


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("import fsu_dask.version as v; v.__version__ = '0.0.1'", r"has fsu-dask 0\.0\.1"),
        ("import sys; sys.modules['fsu_dask.version'] = None", "has no fsu-dask"),
    ],
)
def test_a_worker_with_another_version(local, client, change, message):
    client.run(exec, "import fsu_dask", {})
    client.run(exec, change, {})
    try:
        with pytest.raises(fsu.InputError, match=message), connect(local.scheduler_address):
            pass
    finally:
        undo = "import sys, fsu_dask as p; sys.modules['fsu_dask.version'] = p.version; "
        client.run(exec, undo + "p.version.__version__ = p.__version__", {})


def test_paths_that_the_workers_cannot_see(client, tmp_path):
    (tmp_path / "data.csv").write_text("a\n1\n")
    check_visible(client, [tmp_path / "data.csv"], tmp_path / "result.zarr")
    assert names_in(tmp_path) == ["data.csv"]
    # Each process has a memory file system of its own, as each machine has a disk.
    fsu.save(example(), "memory://private/input.zarr", overwrite=True)
    with pytest.raises(fsu.InputError, match="can't see the input"):
        check_visible(client, ["memory://private/input.zarr"], None)
    with pytest.raises(fsu.InputError, match="can't see the output"):
        check_visible(client, [], "memory://private/output.zarr")
    with pytest.raises(fsu.InputError, match="can't see the output"):
        fsu.save(example().chunk(), "memory://private/output.zarr")


def test_python_calls_check_what_the_workers_see(client):
    total = fsu.density([1.0, 2.0], bandwidth=1, grid=4, keep_sums=True)
    for store in ("memory://private/total.zarr", "memory://private/total.nc"):
        fsu.save(total, store, overwrite=True)
        for call in (fsu.open_result, lambda s: fsu.merge([s]), lambda s: fsu.density([1], like=s)):
            with pytest.raises(fsu.InputError, match=f"can't see the input {store}"):
                call(store)


def test_read_checks_what_the_workers_see_only_if_they_will_read_it(client, monkeypatch):
    locate(url := "memory://private/rows.csv").write(b"a\n1\n2\n")
    assert fsu.read(url)["a"].values.tolist() == [1, 2]
    monkeypatch.setattr(source, "EAGER_BYTES", 0)
    with pytest.raises(fsu.InputError, match=r"can't see the input .*private/rows\.csv"):
        fsu.read(url)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a link that each process resolves anew")
@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_workers_use_a_path_with_its_links_as_given(client, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    path, home = f"/proc/self/cwd/{name}", next(iter(client.run(os.getcwd).values()))
    fsu.save(example(), path)
    with pytest.raises(fsu.InputError, match=f"can't see the input {path}"):
        fsu.open_result(path)
    with pytest.raises(fsu.InputError, match=f"can't see the output {path}"):
        fsu.save(example().chunk(), path, overwrite=True)
    client.run(os.chdir, tmp_path)
    try:
        fsu.save(example(1).chunk(), path, overwrite=True)
        xr.testing.assert_identical(fsu.open_result(path).compute(), example(1))
    finally:
        client.run(os.chdir, home)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_workers_never_serve_a_result_that_was_replaced(client, tmp_path, name):
    path = tmp_path / name
    fsu.save(xr.Dataset({"density": ("x", [1.0, 2.0])}), path)
    held, unread = fsu.open_result(path).persist(), fsu.open_result(path)[["density"]]
    assert held.density.values.tolist() == [1, 2]
    for factor in (2, 4, 8):
        fsu.save(fsu.open_result(path) * 2, path, overwrite=True)
        assert fsu.open_result(path).density.values.tolist() == [factor, 2 * factor]
    assert held.density.values.tolist() == [1, 2]
    with pytest.raises(fsu.InputError, match="was replaced"):
        unread.density[:1].compute()


def test_a_password_in_a_scheduler_address_stays_out_of_the_traceback(impatient):
    password = "".join(reversed("2retnuh"))
    for address in (f"tcp://me:{password}@127.0.0.1", f"me:{password}@127.0.0.1"):
        with pytest.raises(fsu.InputError, match="Can't reach") as refusal, connect(address):
            pass
        assert password not in "".join(traceback.format_exception(refusal.value))


def test_a_worker_that_cannot_import_the_package(client, tmp_path):
    hide = "import sys; sys.modules['fsu_dask.runtime.visibility'] = None"
    client.run(exec, hide, {})
    try:
        with pytest.raises(fsu.InputError, match="Install the same version"):
            fsu.save(example().chunk(), tmp_path / "result.zarr")
    finally:
        client.run(exec, "import sys; del sys.modules['fsu_dask.runtime.visibility']", {})
    assert names_in(tmp_path) == []


def test_a_worker_that_dies_during_the_checks_is_no_error(local, monkeypatch, tmp_path):
    run = Client.run

    def with_one_dead(client, *arguments, **keywords):
        assert keywords == {"on_error": "return"}
        return run(client, *arguments, **keywords) | {"dead": CommClosedError("closed")}

    monkeypatch.setattr(Client, "run", with_one_dead)
    with connect(local.scheduler_address):
        fsu.save(example().chunk(), tmp_path / "result.zarr")
    xr.testing.assert_identical(load(tmp_path / "result.zarr"), example())


def test_workers_write_to_the_clients_relative_path(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fsu.save(example().chunk(time=(1, 3, 2)), "result.zarr")
    xr.testing.assert_identical(load(tmp_path / "result.zarr"), example())


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize("run", [progress.compute, progress.persist])
def test_a_bar_advances_while_a_stage_runs(request, monkeypatch, tmp_path, on_cluster, run):
    if on_cluster:
        request.getfixturevalue("client")

    class Watcher(Terminal):
        """Lets each task end only when the bar has been drawn twice since the last one."""

        def write(self, text):
            (tmp_path / str(self.getvalue().count("\r"))).touch()
            return super().write(text)

    def wait_for(flag, _previous):
        for _ in range(3000):
            if flag.exists():
                return
            time.sleep(0.01)

    task = None
    for drawings in (4, 8):
        task = dask.delayed(wait_for)(tmp_path / str(drawings), task)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.1)
    monkeypatch.setattr(sys, "stderr", Watcher())
    with progress.show_progress(True):
        run(task, stage="reduce")
    drawn = sys.stderr.getvalue().split("\r")[1:]
    assert all(line.startswith("reduce") for line in drawn)
    assert any(" 0%" not in line and "100%" not in line for line in drawn)
    assert "100%" in drawn[-1] and drawn[-1].endswith("\n")


@pytest.mark.parametrize(("enabled", "stream"), [(False, Terminal), (True, io.StringIO)])
def test_no_bar_when_quiet_or_redirected(monkeypatch, enabled, stream):
    monkeypatch.setattr(sys, "stderr", stream())
    with progress.show_progress(enabled):
        assert progress.compute(dask.delayed(abs)(-1), stage="scan") == (1,)
    assert sys.stderr.getvalue() == ""


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_bar_fits_a_narrow_terminal(monkeypatch):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 50))
    with open(screen, "rb", buffering=0) as shown, open(terminal, "w") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
        with progress.show_progress(True):
            progress.compute(dask.delayed(abs)(-1), stage="scan")
        text = b""
        while not text.endswith(b"\n"):
            text += shown.read(1000)
    last = text.decode().splitlines()[-1]
    assert len(last) == 49 and "#] 100%" in last


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_job_file_with_a_bar_for_each_stage(local, tmp_path, monkeypatch, on_cluster):
    points = np.random.default_rng(0).normal(size=3000)
    xr.Dataset({"a": ("row", points)}).chunk(row=1000).to_zarr(
        tmp_path / "in.zarr", consolidated=False
    )
    job = 'input = "in.zarr"\nx = "a"\nneighbors = 0.1\nout = "out.zarr"\n'
    job += f'scheduler = "{local.scheduler_address}"\n' * on_cluster
    (tmp_path / "job.toml").write_text(job)
    monkeypatch.setattr(source, "EAGER_BYTES", 0)
    n_tasks = local.scheduler.n_tasks
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    assert (local.scheduler.n_tasks > n_tasks) == on_cluster
    bars = [line.rpartition("\r")[2] for line in sys.stderr.getvalue().split("\n")[:-1]]
    assert all("100%" in bar for bar in bars)
    assert {"scan", "sort:", "sweep"} <= {bar.split()[0] for bar in bars}
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert main(["run", str(tmp_path / "job.toml"), "--overwrite", "--quiet"]) == 0
    assert sys.stderr.getvalue() == ""
