"""Passwords and signatures stay out of what is raised, shown and stored."""

import http.server
import threading
import traceback
import uuid

import pytest
import xarray as xr
from stored import files_in

import fsu_dask as fsu
from fsu_dask.errors import keeping_secrets, warn

SECRET = uuid.UUID(int=7**40).hex  # not spelled out, since a traceback quotes its source lines


def shown(refusal):
    return "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize(
    ("url", "left"),
    [
        ("sftp://me:{}@host/a.nc", "sftp://host/a.nc"),
        ("s3://key:a/b@c{}@bucket/a.nc", "s3://bucket/a.nc"),
        ("https://host/a.nc?X-Amz-Signature={}&b=1", "https://host/a.nc"),
        ("gs://bucket/a.nc#access_token={}", "gs://bucket/a.nc"),
        (
            "zip://a.csv::ftp://me:{0}@a/b::tar://c::ftp://u:{0}@d",
            "zip://a.csv::ftp://a/b::tar://c::ftp://d",
        ),
    ],
)
def test_errors_and_warnings_keep_the_rest_of_a_url(url, left):
    message = f"Can't read {url.format(SECRET)} today."
    assert str(fsu.InputError(message)) == f"Can't read {left} today."
    with pytest.warns(fsu.SmoothingWarning) as warned:
        warn(message)
    assert str(warned[0].message) == f"Can't read {left} today."


class WordedAnew(Exception):
    def __str__(self):
        return f"No access to https://host/a?sig={SECRET}"


@pytest.mark.parametrize(
    "cause",
    [
        lambda: FileNotFoundError(2, "No such file", f"/me:{SECRET}@host/a"),
        lambda: ValueError(f"The port {SECRET!r} is no number"),
        lambda: KeyError({"url": f"ftp://me:{SECRET}@host/a"}),
        lambda: ExceptionGroup("several", [OSError(f"ftp://me:{SECRET}@host")]),
        WordedAnew,
    ],
)
def test_causes_keep_their_kind_and_lose_the_secret(cause):
    url, kind = f"ftp://me:{SECRET}@host/a", type(cause())
    with pytest.raises(fsu.InputError) as refusal:
        try:
            raise cause()
        except kind as error:
            raise fsu.InputError(f"Can't read {url}: {error}") from error
    assert SECRET not in shown(refusal) and isinstance(refusal.value.__cause__, kind)
    with pytest.raises(kind) as failure, keeping_secrets(url):
        raise cause()
    assert SECRET not in shown(failure)


class Refusing(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_error(403)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.mark.parametrize("call", [fsu.read, fsu.open_result, lambda url: fsu.merge([url])])
def test_a_server_that_refuses(call):
    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            with pytest.raises(fsu.InputError, match=r"127\.0\.0\.1") as refusal:
                call(f"http://me:{SECRET}@127.0.0.1:{server.server_port}/a.nc?sig={SECRET}")
        finally:
            server.shutdown()
    assert SECRET not in shown(refusal)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_stored_attributes_lose_secrets_and_nothing_else(tmp_path, name):
    harmless = {"references": "https://me@host/paper?page=2"}
    history = {"history": f"From https://me:{SECRET}@host/a and https://host/b?token={SECRET}"}
    fsu.save(xr.Dataset({"density": ((), 1.0, history)}, attrs=harmless | history), tmp_path / name)
    assert SECRET.encode() not in b"".join(files_in(tmp_path).values())
    ds = fsu.open_result(tmp_path / name)
    assert ds.density.history == ds.history == "From https://host/a and https://host/b"
    assert ds.references == harmless["references"]
