from tests.support.service import steps


def test_old_metrics_are_no_evidence_while_the_databases_clock_is_behind_prometheuss(world):
    """A World's clock is a day behind that of its real Prometheus."""
    world.start(steps=steps("1m", 5, 100))
    world.until(percent=5)
    clock = world.runtime.source_clock("prometheus")
    clock.follow(world.runtime.source("prometheus").clock())
    world.wait(180)
    assert (world.where(), world.guard()["verdict"]) == (("running", 5), "error")
    assert "behind Prometheus's" in world.guard()["reason"]
    assert clock.needs_reading(world.now)
    clock.follow(world.now)
    world.until(percent=100)
