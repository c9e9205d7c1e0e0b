"""Workers that die while a launch is sending its job."""

import asyncio
import os

import distributed
import pytest
from small_study import assert_undisturbed, launched, write_study

from ensemble.execution.remote import delivery

pytestmark = pytest.mark.slow


@pytest.fixture
def address(processes):
    return processes.scheduler()[1]


def _die_on_losing_a_job():
    distributed.Worker.plugin_remove = lambda *_, **__: os._exit(1)


def _die_on_receiving_a_job():
    delivery.Delivery.setup = lambda *_, **__: os._exit(1)


def _receive_jobs_slowly():
    add = distributed.Worker.plugin_add

    async def slowly(self, plugin, name=None, catch_errors=True):
        if name and name.startswith("ensemble/"):
            await asyncio.sleep(1)
        return await add(self, plugin, name, catch_errors)

    distributed.Worker.plugin_add = slowly


def test_a_worker_dies_while_the_job_of_a_killed_driver_is_removed(processes, address, tmp_path):
    dying = processes.worker(address, before=_die_on_losing_a_job)
    processes.worker(address)
    with distributed.Client(address) as client:
        client.register_plugin(distributed.WorkerPlugin(), name="ensemble/gone/job")
        launched(write_study(tmp_path))
    assert dying.wait() == 1
    assert_undisturbed(tmp_path / "run")


def test_a_worker_dies_before_another_has_received_the_job(processes, address, tmp_path):
    dying = processes.worker(address, before=_die_on_receiving_a_job)
    processes.worker(address, before=_receive_jobs_slowly)
    with distributed.Client(address):
        launched(write_study(tmp_path))
    assert dying.wait() == 1
    assert_undisturbed(tmp_path / "run")
