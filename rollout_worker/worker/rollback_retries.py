"""Retries rollbacks. No tick claims them, so neither a dead broker nor a full queue delays one."""

import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

from rollout_worker.db.claims import Claim, claim_rollbacks
from rollout_worker.service.checks.check import check
from rollout_worker.service.runtime import Runtime
from rollout_worker.worker.tasks import logged

_THREADS_A_STORE = 4


def retry_rollbacks(runtime: Runtime, stop: threading.Event) -> None:
    """Retry due rollbacks until stopped. Each store has its own threads, so a hang holds up no other."""
    pools: dict[str, ThreadPoolExecutor] = defaultdict(lambda: ThreadPoolExecutor(_THREADS_A_STORE))
    under_way: set[int] = set()

    def retry(claim: Claim) -> None:
        with logged("retrying a rollback"):
            check(runtime, claim)
        under_way.discard(claim.rollout)

    while not stop.wait(0.5):
        with logged("looking for rollbacks to retry"):
            for claim in claim_rollbacks(runtime.database):
                if claim.rollout not in under_way:
                    under_way.add(claim.rollout)
                    pools[claim.store].submit(retry, claim)
    for pool in pools.values():
        pool.shutdown(cancel_futures=True)
