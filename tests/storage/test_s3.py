"""Every command against moto's S3 server on loopback, also with odd names and with the faults that S3 has."""

import json
import os
import threading
import uuid
import warnings
from importlib.util import find_spec
from pathlib import Path

import pytest
import runs_in_time
import xarray as xr
from odd_names import NAMES, check_reduce, check_run
from processes import Processes, wait_until
from small_study import assert_undisturbed, is_held, launched, printed, undisturbed, write_study

import ensemble as en
from ensemble.core.errors import TryLaterError
from ensemble.storage import remote
from ensemble.storage.lease import Lease, holder, leased
from ensemble.storage.remote import folder_at

s3fs = pytest.importorskip("s3fs")
pytestmark = pytest.mark.skipif(not find_spec("moto"), reason="moto is not installed")

KEY, SECRET = "dummy-key-id", "dummy/secret"
CODES = {403: "AccessDenied", 409: "ConditionalRequestConflict", 412: "PreconditionFailed", 500: "InternalError"}


def _serve():
    """moto, behind a hook that answers a request as the first matching entry of faults.json says, once for each."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug import Request, Response
    from werkzeug.serving import make_server

    moto, lock, file = DomainDispatcherApplication(create_backend_app), threading.Lock(), Path("faults.json")

    @Request.application
    def hook(request):
        with lock:
            faults = json.loads(file.read_text()) if file.exists() else []
            matching = (item for item in faults if item["method"] == request.method and item["path"] in request.path)
            if (fault := next(matching, None)) is None:
                return moto
            faults.remove(fault)
            file.write_text(json.dumps(faults))
        if fault["lands"]:
            Response.from_app(moto, request.environ, buffered=True)
        else:
            request.get_data()
        body = f"<Error><Code>{CODES[fault['status']]}</Code><Message>A scripted fault.</Message></Error>"
        return Response(body, fault["status"], content_type="application/xml")

    server = make_server("127.0.0.1", 0, hook, threaded=True)
    Path("port").write_text(str(server.port))
    server.serve_forever()


@pytest.fixture(scope="module")
def server_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("moto")


@pytest.fixture(scope="module", autouse=True)
def bucket(server_folder):
    folder = server_folder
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


@pytest.fixture
def faults(server_folder, monkeypatch):
    """Scripts the server's next answers for a path. If a request `lands`, it is carried out all the same."""
    file = server_folder / "faults.json"
    monkeypatch.setattr(remote, "_RETRY_SECONDS", (0.0,) * 5)

    def script(path, *statuses, method="PUT", lands=False):
        file.write_text(json.dumps([{"method": method, "path": path, "status": s, "lands": lands} for s in statuses]))

    yield script
    left = json.loads(file.read_text())
    file.unlink()
    assert left == []


@pytest.fixture
def no_boto_retries(monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    s3fs.S3FileSystem.clear_instance_cache()
    yield
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.mark.slow
def test_a_run_in_time_goes_on(bucket, url):
    runs_in_time.members(3).run(url, until="2026-01-02", report=False)
    first_chunk = f"{url}/fields/level0.zarr/field/c.0.0.0.0"
    before = bucket.cat(first_chunk)
    run = runs_in_time.members(5).run(url, until="2026-01-06", report=False)
    assert bucket.cat(first_chunk) == before
    runs_in_time.assert_is_of(run, runs_in_time.members(5, "2026-01-06"))


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_run_opens_as_a_tree(url):
    run = en.Ensemble(en.RandomField(en.Nugget(), en.Grid(x=[0, 1])), 3, seed=1).run(url, report=False)
    with warnings.catch_warnings(action="error", category=UserWarning):
        tree = xr.open_datatree(url, engine="zarr")
    xr.testing.assert_equal(tree["fields/level0.zarr"].to_dataset(), run.fields())
    xr.testing.assert_equal(tree["statistics/level0.zarr"].to_dataset(), run.statistics())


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


@pytest.mark.slow
@pytest.mark.parametrize("form", ["s3://{key}:{secret}@bucket/run", "s3://bucket/run?secret={secret}"])
def test_credentials_in_a_url_are_refused_and_not_repeated(processes, tmp_path, form):
    errors = processes.run("run", write_study(tmp_path), "-o", form.format(key=KEY, secret=SECRET), status=2).errors
    assert "credentials" in errors
    assert "dummy" not in errors


def test_a_url_that_a_path_has_mangled_does_not_become_a_folder(url):
    with pytest.raises(en.InputError, match="lost a slash"):
        en.open_run(Path(url))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if "?" not in name and "::" not in name])
@pytest.mark.parametrize("check", [check_run, check_reduce])
def test_a_name_is_never_a_pattern(bucket, tmp_path, url, check, name):
    check(bucket, url, name, tmp_path)


def test_a_question_mark_in_a_url_is_refused(url):
    with pytest.raises(en.InputError, match=r"with a \? that would start options"):
        folder_at(f"{url}?")


def test_a_folder_is_removed_without_its_namesakes(bucket, url):
    """Keys that end in a slash are the folder markers that S3's web console makes."""
    for name in ("a/", "a/b/", "a/b/c", "a/*", "ab", "a.json"):
        bucket.call_s3("put_object", Bucket="bucket", Key=f"{url.removeprefix('s3://bucket/')}/{name}")
    folder_at(url).remove("a")
    assert [key.rpartition("/run/")[2] for key in bucket.find(url) if not key.endswith("/")] == ["a.json", "ab"]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "path"), [("PUT", "lease-1"), ("PUT", "run.json"), ("DELETE", "lease-1")])
def test_a_conflict_is_tried_again(faults, tmp_path, url, method, path):
    faults(path, 409, 409, method=method)
    for count in (2, 3):
        launched(write_study(tmp_path, count, model=False), url)
    assert en.open_run(url).realizations == 3


@pytest.mark.parametrize("statuses", [[412], [409, 412], [409] * 6])
def test_a_lease_that_is_refused_means_busy(faults, url, statuses):
    faults("lease-1", *statuses)
    with pytest.raises(TryLaterError, match="Try again"), leased(folder_at(url)):
        pass


@pytest.mark.slow
def test_a_lost_race_ends_with_the_status_for_trying_again(faults, processes, tmp_path, url):
    faults("lease-1", 412)
    assert "credentials" not in processes.run("run", write_study(tmp_path), "-o", url, status=75).errors


@pytest.mark.slow
def test_a_launch_knows_its_lease_when_the_answer_is_lost(faults, tmp_path, url):
    faults("lease-1", 500, lands=True)  # boto sends it again, and is told that the file exists
    launched(write_study(tmp_path, 2, model=False), url)
    assert en.open_run(url).status()["state"] == "complete"


@pytest.mark.slow
def test_a_launch_knows_its_lease_when_every_answer_is_an_error(faults, no_boto_retries, url):
    faults("lease-1", 500, lands=True)
    with leased(folder_at(url)):
        assert holder(folder_at(url))["pid"] == os.getpid()
    assert holder(folder_at(url)) is None


@pytest.mark.slow
def test_the_lease_of_a_rival_is_not_taken_for_ones_own(faults, url):
    with leased(folder_at(url)) as first:
        faults("lease-1", 500, lands=True)
        with pytest.raises(TryLaterError, match=f"process {os.getpid()}"):
            Lease(folder_at(url), first.number).acquire()


@pytest.mark.parametrize(("status", "advice"), [(403, "your credentials"), (500, "service is busy or failing")])
def test_the_advice_suits_the_answer(faults, no_boto_retries, url, status, advice):
    faults("lease-1", status)
    with pytest.raises(en.RunError, match=advice), leased(folder_at(url)):
        pass


@pytest.mark.slow
def test_a_simulators_failed_folder_and_saved_calls(bucket, url):
    def simulator(failing):
        script = f"sleep 0.03; echo 1; [ $ENSEMBLE_REALIZATION != {failing} ]"
        return en.Simulator(["sh", "-c", script], write="in/k.npy", read="stdout.log")

    members = en.Ensemble(en.RandomField(en.Nugget(), en.Grid(x=[0, 1])), 4, seed=1)
    with pytest.raises(en.RunError, match=f"Its folder is kept: {url}/failures/realization-0"):
        members.run(url, model=simulator(0))
    assert bucket.exists(f"{url}/failures/realization-0/in/k.npy")
    assert members.run(url, model=simulator(9), report=False).outputs().output.values.tolist() == [1] * 4
    assert bucket.find(f"{url}/failures") == bucket.find(f"{url}/records/calls") == []


@pytest.mark.slow
def test_a_sweep_takes_a_url(processes, bucket, tmp_path, url):
    study = write_study(tmp_path, realizations=4, model=False)
    study.write_text(study.read_text() + '[sweep]\n"covariance.length" = [1, [2, 0.5]]\n')
    processes.run("run", "study.toml", "--output", url)
    assert en.open_sweep(url).statistics().realizations.values.tolist() == [4, 4]
