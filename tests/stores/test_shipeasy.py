from decimal import Decimal

import pytest

from rollout_worker.stores import StoreError, Unrampable
from tests.support.receiver import Reply

pytest_plugins = ["tests.support.stores"]


@pytest.fixture
def crowded(shipeasy):
    """`checkout` is on the last of three pages."""
    for number, name in enumerate(["checkout", "checkout-a", "checkout-b", "my-checkout", "checkout-c"]):
        shipeasy.create(name, number + 1)
    return shipeasy


def test_the_percentage_is_sent_in_basis_points(shipeasy):
    shipeasy.create("f")
    shipeasy.open().write("f", None, Decimal("0.07"))
    assert shipeasy.server.gates["f"]["rolloutPct"] == 7


def test_the_exact_name_is_found_past_pages_of_near_ones(crowded):
    assert crowded.open().read("checkout", None).percent == 1
    assert len(crowded.server.requests) == 3


def test_a_gate_that_an_edit_moves_to_the_first_page_is_still_found(crowded):
    answer = crowded.server.answer

    def edit_after_each_page(request):
        reply = answer(request)
        crowded.server.touch("checkout")
        return reply

    crowded.server.answer = edit_after_each_page
    assert crowded.open().read("checkout", None).percent == 1


def test_a_near_name_is_suggested_and_never_written(crowded):
    with pytest.raises(Unrampable, match="did you mean checkout"):
        crowded.open().read("checkou", None)
    with pytest.raises(Unrampable, match="no gate checkou:"):
        crowded.open().write("checkou", None, Decimal(50))


def test_a_cursor_that_never_ends_is_an_error(shipeasy):
    shipeasy.server.outage = Reply(200, {"data": [], "next_cursor": "again"})
    with pytest.raises(StoreError, match="does not end"):
        shipeasy.open().read("f", None)


def test_a_stack_is_a_problem_and_a_keeper(shipeasy):
    shipeasy.create("f", stack=[{"type": "rollout", "rolloutPct": 2500}])
    state = shipeasy.open().read("f", None)
    assert "replace the stack" in state.problems[0]
    assert "stack" in state.keepers[0]


def test_a_refusal_is_quoted(shipeasy):
    with pytest.raises(StoreError, match=r"403 .*belongs to another project"):
        shipeasy.open(project="prj_other").read("f", None)
