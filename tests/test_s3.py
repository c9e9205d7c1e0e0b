"""Every command against moto's S3 server on loopback."""

import os
import threading
import uuid
from importlib.util import find_spec
from pathlib import Path

import pytest
import xarray as xr
from processes import Processes, wait_until
from runs import assert_undisturbed, is_held, launched, printed, undisturbed, write_study

import ensemble as en
from ensemble.storage.remote import folder_at

s3fs = pytest.importorskip("s3fs")
pytestmark = pytest.mark.skipif(not find_spec("moto"), reason="moto is not installed")

KEY, SECRET = "dummy-key-id", "dummy/secret"


def _serve():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0)
    server.start()
    Path("port").write_text(str(server.get_host_and_port()[1]))
    threading.Event().wait()


@pytest.fixture(scope="module", autouse=True)
def bucket(tmp_path_factory):
    folder = tmp_path_factory.mktemp("moto")
    started = Processes(folder, folder)
    with pytest.MonkeyPatch.context() as patch:
        for name in [
            name for name in os.environ if name.upper().startswith(("AWS_", "FSSPEC_")) or "proxy" in name.lower()
        ]:
            patch.delenv(name)
        settings = {"ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET, "EC2_METADATA_DISABLED": "true"}
        settings |= {"DEFAULT_REGION": "us-east-1", "CONFIG_FILE": os.devnull, "SHARED_CREDENTIALS_FILE": os.devnull}
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        try:
            server = started.call(_serve)
            port = wait_until(lambda: (folder / "port").exists() and (folder / "port").read_text(), server)
            patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
            s3fs.S3FileSystem.clear_instance_cache()
            files = s3fs.S3FileSystem(use_listings_cache=False)
            assert files.s3.meta.endpoint_url == os.environ["AWS_ENDPOINT_URL"]
            files.mkdir("bucket")
            yield files
        finally:
            s3fs.S3FileSystem.clear_instance_cache()
            started.close()


@pytest.fixture
def url():
    return f"s3://bucket/{uuid.uuid4().hex}/run"


def test_every_command_takes_a_url(processes, bucket, tmp_path, url):
    write_study(tmp_path, model=False)
    processes.run("plan", "study.toml", "--output", url)
    assert not bucket.exists(url)
    processes.run("run", "study.toml", "--output", url)
    assert printed(processes.run("status", url, "--json"))["finished"] == 30
    bucket.rm_file(f"{url}/fields/level0.zarr/field/c.2.0.0")
    assert "c.2.0.0: missing" in processes.run("verify", url, status=1).output
    processes.run("verify", url, "--repair")
    processes.run("report", url)
    assert b"<html" in bucket.cat_file(f"{url}/report.html")
    processes.run("export", url, "--to", "fields.nc")
    processes.run("reduce", f"{url}/fields/level0.zarr", "--output", f"{url}-again.zarr")

    expected = undisturbed(model=False)
    assert_undisturbed(url, model=False)
    assert (xr.load_dataset(tmp_path / "fields.nc").field == expected["fields/level0.zarr"].field).all()
    xr.testing.assert_allclose(xr.open_zarr(f"{url}-again.zarr")["mean"], expected["statistics/level0.zarr"]["mean"])
    written = [*bucket.cat(bucket.find(url)).values(), *(f"{p.output}{p.errors}".encode() for p in processes.started)]
    assert not any(KEY.encode() in data or SECRET.encode() in data for data in written)
    assert {path.name for path in tmp_path.iterdir()} == {"study.toml", "model.py", "fields.nc"}


def test_a_live_run_is_held_and_a_killed_one_resumes_on_a_worker(processes, tmp_path, url):
    command = ("run", write_study(tmp_path, held=True), "--output", url)
    driver = processes.start(*command)
    wait_until(lambda: is_held(tmp_path, url), driver)
    assert f"process {driver.pid}" in processes.run(*command, status=75).errors
    driver.kill()
    (tmp_path / "hold").unlink()
    _, address = processes.scheduler()
    processes.worker(address)
    processes.run(*command, "--realizations", 33, "--scheduler", address)
    assert_undisturbed(url, 33)


def test_a_file_is_created_once(url):
    folder = folder_at(url)
    assert [folder.create("lease", text) for text in (b"first", b"second")] == [True, False]
    assert folder.read("lease") == b"first"


def test_a_replaced_store_keeps_nothing_of_the_old_one(url):
    folder = folder_at(url)
    for name in ("old", "new"):
        folder.replace_tree("store", {f"{name}/c.0": b"", "zarr.json": b"{}"})
    assert folder.names("store") == ["new", "zarr.json"]


def test_a_foreign_prefix_and_a_missing_bucket_are_refused(bucket, tmp_path, url):
    bucket.pipe_file(f"{url}/thesis.tex", b"mine")
    with pytest.raises(en.InputError, match=r"it has 'thesis\.tex'"):
        launched(write_study(tmp_path), url)
    assert len(bucket.find(url)) == 1
    with pytest.raises(en.RunError, match=r"s3://absent/run.*bucket does not exist"):
        launched(write_study(tmp_path), "s3://absent/run")
    assert bucket.ls("") == ["bucket"]


@pytest.mark.parametrize("form", ["s3://{key}:{secret}@bucket/run", "s3://bucket/run?secret={secret}"])
def test_credentials_in_a_url_are_refused_and_not_repeated(processes, tmp_path, form):
    errors = processes.run("run", write_study(tmp_path), "-o", form.format(key=KEY, secret=SECRET), status=2).errors
    assert "credentials" in errors
    assert "dummy" not in errors


def test_a_url_that_a_path_has_mangled_does_not_become_a_folder(url):
    with pytest.raises(en.InputError, match="lost a slash"):
        en.open_run(Path(url))
