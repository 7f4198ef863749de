import threading

from rollout_worker.service.commands import operations
from rollout_worker.service.commands.actor import Actor
from rollout_worker.worker.rollback_retries import retry_rollbacks
from tests.support.receiver import SILENCE, Reply
from tests.support.servers import wait_for
from tests.support.shipeasy import FakeShipeasy, ShipeasyHarness


def test_with_no_broker_rollbacks_are_retried_and_a_store_that_hangs_holds_up_no_other(new_world):
    with FakeShipeasy() as hanging, FakeShipeasy() as mended:
        stores = {"hanging": ShipeasyHarness(hanging), "mended": ShipeasyHarness(mended)}
        world = new_world(stores={name: {**each.settings, "timeout": "60s"} for name, each in stores.items()})
        flags = {f"stuck-{number}": "hanging" for number in range(6)} | {"free": "mended"}
        for flag, store in flags.items():
            stores[store].create(flag, 1)
            world.start(flag=flag, store=store)
        hanging.outage = mended.outage = Reply(400)
        operations.roll_back_many(world.runtime, None, (), Actor("oncall"), "")
        hanging.outage, asked, stop = SILENCE, len(hanging.requests), threading.Event()
        retrying = threading.Thread(target=retry_rollbacks, args=(world.runtime, stop))
        retrying.start()
        try:
            world.now += 10
            wait_for(lambda: len(hanging.requests) == asked + 4)
            mended.outage = None
            wait_for(
                lambda: setattr(world, "now", world.now + 1) or world.where("free") == ("rolled_back", 0)
            )
            assert len(hanging.requests) == asked + 4
        finally:
            stop.set()
            hanging.outage = None
            hanging.stopping.set()
            retrying.join()
