"""The on-call commands."""

from collections.abc import Callable
from typing import Annotated

import typer

from rollout_worker.cli.options import AnyFlag, FlagName, Json, Reason, actor, open_runtime
from rollout_worker.cli.output import answer, warn
from rollout_worker.cli.processes import send_notifications
from rollout_worker.errors import BadInput, Failure, NotFound
from rollout_worker.service import controls
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.status import describe, fleet
from rollout_worker.stores.publisher import NotPublished


def rollback(
    flag: AnyFlag = None,
    everything: Annotated[bool, typer.Option("--all", help="Every live rollout.")] = False,
    reason: Reason = "",
    as_json: Json = False,
) -> None:
    """Take the flag to its rollback target now. Needs no worker and no broker."""
    if everything == (flag is not None):
        raise BadInput("name one flag, or give --all")
    with open_runtime() as runtime:
        try:
            who = actor(runtime)
            outcomes = (
                [controls.roll_back(runtime, flag, who, reason)]
                if flag
                else controls.roll_back_all(runtime, who, reason)
            )
        except NotFound as error:
            raise NotFound(
                f"{error}\n`rollout flags kill` switches off a built-in flag that has none"
            ) from None
        everyone = fleet(runtime)
        statuses = [describe(outcome.rollout, everyone) for outcome in outcomes]
        lines = [f"{each['flag']}: {each['summary']}" for each in statuses]
        answer(as_json, statuses if everything else statuses[0], lines or ["No rollout is live."])
        retry = (
            "workers will keep trying" if everyone.workers else "no worker is alive to retry: run this again"
        )
        warn(*(f"{each.rollout.flag}: {each.trouble}; {retry}" for each in outcomes if each.trouble))
        if not everyone.workers:
            try:
                send_notifications(runtime)
            except Failure as error:
                warn(f"no notification was sent: {error}")
    if any(each.trouble and not isinstance(each.trouble, NotPublished) for each in outcomes):
        raise typer.Exit(1)


def pause(flag: FlagName, reason: Reason = "", as_json: Json = False) -> None:
    """Stay at this step. The guards go on, and the hold's clock stops."""
    _control(controls.pause, flag, reason, as_json)


def resume(flag: FlagName, reason: Reason = "", as_json: Json = False) -> None:
    """Go on after a pause."""
    _control(controls.resume, flag, reason, as_json)


def approve(flag: FlagName, reason: Reason = "", as_json: Json = False) -> None:
    """Let the rollout take the step that awaits approval."""
    _control(controls.approve, flag, reason, as_json)


def freeze(reason: Reason = "", as_json: Json = False) -> None:
    """Stop every advance, never a rollback."""
    _set_freeze(True, "Frozen: no rollout steps up. Guards and rollbacks go on.", reason, as_json)


def unfreeze(reason: Reason = "", as_json: Json = False) -> None:
    """Lift the freeze."""
    _set_freeze(False, "Not frozen: rollouts may step up.", reason, as_json)


def _control(
    act: Callable[[Runtime, str, str, str], controls.Outcome], flag: str, reason: str, as_json: bool
) -> None:
    with open_runtime() as runtime:
        outcome = act(runtime, flag, actor(runtime), reason)
        current = describe(outcome.rollout, fleet(runtime))
    already = "" if outcome.changed else " already"
    answer(as_json, current, [f"{flag} is {current['state']}{already}. {current['summary']}"])
    warn(*filter(None, [current["warning"]]))


def _set_freeze(frozen: bool, line: str, reason: str, as_json: bool) -> None:
    with open_runtime() as runtime:
        changed = controls.set_freeze(runtime, frozen, actor(runtime), reason)
    answer(
        as_json, {"frozen": frozen, "changed": changed}, [line if changed else f"{line} (It was so already.)"]
    )
