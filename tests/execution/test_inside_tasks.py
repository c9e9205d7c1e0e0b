"""Every call works inside a task of a cluster, even if such tasks hold all of its threads."""

import dask
import distributed
import numpy as np
import pytest
import xarray as xr

import ensemble as en

pytestmark = pytest.mark.slow

# Only a deadlock takes this long.
PATIENCE = 300


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def study():
    """Nested, so that workers receive it whole."""

    def everything(length, folder):
        grid = en.Grid(x=np.arange(6.0), y=np.arange(5.0))
        covariance = en.Exponential(length=length)
        members = en.Ensemble(en.RandomField(covariance, grid), 6, seed=1)
        tiled = en.Ensemble(en.RandomField(en.Nugget(), grid, method="tiled"), 3, seed=1)
        simulator = en.Simulator(["sh", "-c", "echo $ENSEMBLE_REALIZATION"], write="k.nc", read="stdout.log")

        def corner(field):
            return field.values[0, 0]

        def nested(field):
            return members.statistics().variance.mean() + members.to_xarray().field.sum().compute()

        path = folder / f"run-{length}"
        run = members.run(path, model=simulator, report=False)
        recorded = members.run(f"{path}-recorded", model=corner, on_failure="record", report=False)
        table = members[0].to_dataframe("value").reset_index()
        return {
            "statistics": members.statistics(quantiles=[0.5]).quantiles,
            "levels": members.refine(1).level_convergence().level_difference,
            "stored": run.fields().field.compute(),
            "simulated": run.outputs().output.compute(),
            "recorded": recorded.outputs().output.compute(),
            "tiles": tiled.run(f"{path}-tiles", tile=3, report=False).statistics().variance.compute(),
            "lazy": members.to_xarray(block_size=2).field.compute(),
            "map": members.map(corner).compute(),
            "nested": en.Ensemble(members.field, 1)
            .run(f"{path}-nested", model=nested, report=False)
            .outputs()
            .output.compute(),
            "multilevel": members.refine(1).multilevel(corner, rmse=0.5).samples * 0,
            "probability": members.probability(corner, above=0.0, initial_samples=100).estimate,
            "external": en.statistics(run.fields().field).variance,
            "refined": en.refine(run.fields().field, covariance, seed=1).compute(),
            "fit": en.fit(table, "value", model="exponential").cross_validate().error,
        }

    return everything


def test_calls_give_what_they_give_outside(client, tmp_path):
    lengths = [3.0, 4.0]
    futures = client.map(study(), lengths, folder=tmp_path / "inside")
    results = futures[0].result(PATIENCE)
    futures[1].result(PATIENCE)
    with dask.config.set(scheduler="threads"):
        expected = study()(lengths[0], tmp_path / "outside")
    for name, values in expected.items():
        xr.testing.assert_allclose(results[name].drop_attrs(), values.drop_attrs())


def test_a_task_that_has_left_its_thread_uses_the_cluster(client):
    def share_on_the_cluster():
        def is_our_task(field):
            return distributed.get_worker().get_current_task().startswith("realize-")

        members = en.Ensemble(en.RandomField(en.Nugget(), en.Grid(x=[0, 1])), 1, seed=1).refine(1)
        with distributed.worker_client():
            return members.multilevel(is_our_task, rmse=1.0).estimate.item()

    assert client.submit(share_on_the_cluster).result(PATIENCE) == 1
