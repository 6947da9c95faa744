"""Results on object stores: in memory, and on a mock S3 server on loopback."""

import itertools
import subprocess
import sys
import uuid
from importlib import import_module

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from interrupted_save import version
from stored import example
from xarray.testing import assert_identical

import fsu_dask as fsu
from fsu_dask.command import main
from fsu_dask.readers import source
from fsu_dask.store import check_target, claims, install, open_result, scratch_folder
from fsu_dask.store.location import locate


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    s3fs = pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    nowhere = str(tmp_path_factory.mktemp("aws") / "absent")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ENDPOINT_URL_S3": endpoint,
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": nowhere,
            "AWS_SHARED_CREDENTIALS_FILE": nowhere,
            "NO_PROXY": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
            patch.delenv(name, raising=False)
        s3fs.S3FileSystem.clear_instance_cache()
        assert fsspec.filesystem("s3").s3.meta.endpoint_url == endpoint
        fsspec.filesystem("s3").mkdir("stored-results")
        yield "s3://stored-results"
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


class WithFolders(MemoryFileSystem):
    """Writes only into folders that exist, as SFTP does."""

    protocol = "folders"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("folders://"))

    def pipe_file(self, path, value, **keywords):
        if not self.isdir(self._parent(path)):
            raise FileNotFoundError(path)
        super().pipe_file(path, value, **keywords)


@pytest.fixture(params=["memory", "folders", "s3"])
def url(request):
    fsspec.register_implementation("folders", WithFolders)
    root = request.getfixturevalue("bucket") if request.param == "s3" else f"{request.param}://a"
    return f"{root}/{uuid.uuid4().hex}/result.zarr"


def load(url):
    # Given an S3 URL, Zarr leaves a session open and complains of it at exit.
    store = locate(url).zarr_store(read_only=True) if url.startswith("s3") else url
    return xr.open_zarr(store, decode_timedelta=False).compute()


def has_scratch(url):
    return any(".fsu-dask" in name for name in locate(url).files())


def test_save_reopen_and_overwrite(url):
    ds = example().rename(estimate="speed [m]")
    fsu.save(ds.chunk(time=2), url)
    assert_identical(load(url), ds)
    with pytest.raises(fsu.InputError, match="overwrite=True"):
        fsu.save(ds, url)
    fsu.save(open_result(url)[["degree"]].isel(time=slice(3, None)), url, overwrite=True)
    assert_identical(load(url), ds[["degree"]].isel(time=slice(3, None)))
    assert not has_scratch(url)
    assert not any("speed" in name for name in locate(url).files())


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_an_earlier_result_is_stale_also_if_only_the_values_differ(url, suffix):
    url = url.replace(".zarr", suffix)
    fsu.save(version(1), url)
    earlier = open_result(url)
    fsu.save(version(2).assign_attrs(value=1), url, overwrite=True)
    with pytest.raises(fsu.InputError, match="was replaced"):
        earlier.load()
    assert open_result(url).density.values.tolist() == [2, 2]


def test_other_objects_are_never_replaced(url):
    (locate(url) / "notes.txt").write(b"mine")
    for target in (url, f"{url}/notes.txt"):
        with pytest.raises(fsu.InputError, match="never replaced"):
            fsu.save(example(), target, overwrite=True)
    assert locate(url).files() == ["notes.txt"]
    with pytest.raises(fsu.InputError, match="input"):
        check_target(url, True, [f"{url}/notes.txt"])


def test_two_runs_never_mix_their_chunks(url, monkeypatch):
    monkeypatch.setattr(claims, "PATIENCE_SECONDS", 0)
    fsu.save(version(1), url)
    with install.staging(locate(url)) as rival:

        def claim(block):
            (rival.folder / claims.CLAIM).write(b"")
            return block

        lazy = version(2).chunk()
        lazy.density.data = lazy.density.data.map_blocks(claim, meta=np.empty(0))
        for ds in (lazy, version(2)):
            with pytest.raises(fsu.InputError, match="Another run"):
                fsu.save(ds, url, overwrite=True)
    assert_identical(load(url), version(1))


class Stopped(BaseException):
    pass


@pytest.mark.parametrize("for_good", [True, False], ids=["killed", "interrupted"])
def test_stopped_before_every_request(monkeypatch, for_good):
    outcomes = []
    for moment in itertools.count():
        url = f"memory://stopped/{uuid.uuid4().hex}"
        fsu.save(version(1), url)
        requests = itertools.count()

        def stopping(method, moment=moment, requests=requests):
            def call(*arguments, **keywords):
                number = next(requests)
                if number == moment or (for_good and number > moment):
                    raise Stopped
                return method(*arguments, **keywords)

            return call

        with monkeypatch.context() as patch:
            for name in ("cp_file", "rm_file"):
                patch.setattr(MemoryFileSystem, name, stopping(getattr(MemoryFileSystem, name)))
            try:
                fsu.save(version(2).chunk(x=1), url, overwrite=True)
                break
            except Stopped:
                pass
        try:
            ds = load(url)
            assert_identical(ds, version(ds.attrs["value"]))
            outcomes.append(ds.attrs["value"])
        except FileNotFoundError:
            outcomes.append(None)
        with monkeypatch.context() as patch:
            patch.setattr(scratch_folder, "_is_running", lambda pid, started: False)
            assert_identical(open_result(url).compute(), version(outcomes[-1] or 2))
            check_target(url, overwrite=True)
        assert not has_scratch(url)
    assert set(outcomes) == ({1, None, 2} if for_good else {1, 2})


def test_the_command_and_its_workers_read_and_write_s3(bucket, monkeypatch):
    table = pd.DataFrame({"a": np.random.default_rng(0).normal(size=100)})
    for name, part in {"1": table[:40], "2": table[40:]}.items():
        fsspec.filesystem("s3").pipe_file(f"{bucket}/parts/{name}.parquet", part.to_parquet())
    job = ["density", f"{bucket}/parts/*.parquet", "--x", "a", "--quiet", "--out"]
    command = [sys.executable, "-m", "fsu_dask", *job, f"{bucket}/embedded.zarr"]
    done = subprocess.run(command, capture_output=True, timeout=400)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    monkeypatch.setattr(source, "EAGER_BYTES", 0)
    assert main([*job, f"{bucket}/workers.zarr", "--workers", "1", "--memory-limit", "1GiB"]) == 0
    for name in ("embedded", "workers"):
        stored = load(f"{bucket}/{name}.zarr")
        xr.testing.assert_allclose(stored, fsu.density(table), rtol=1e-12, atol=1e-12)


def test_a_missing_bucket_is_reported_and_not_created(bucket):
    with pytest.raises(fsu.InputError, match="Can't write to s3://absent"):
        check_target("s3://absent/result.zarr", overwrite=False)
    assert not fsspec.filesystem("s3").exists("absent")


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(import_module("fsspec.registry")._registry, "s3", raising=False)
    with pytest.raises(fsu.InputError, match=r'pip install "\.\[s3\]"'):
        locate("s3://bucket/a.zarr")
