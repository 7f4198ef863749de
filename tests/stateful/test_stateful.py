from collections import Counter

from tests.stateful.sequence import run_sequence


def test_no_sequence_breaks_a_promise(tmp_path):
    actions = Counter()
    for seed in range(20):
        folder = tmp_path / str(seed)
        folder.mkdir()
        actions += run_sequence(seed, f"sqlite:///{folder}/rollout.db", folder, 100)
    reached = {"advanced", "completed", "outside_edit", "rollback_unconfirmed", "rolled_back", "abandoned"}
    assert {*reached, "promoted"} <= actions.keys()


def test_nor_on_postgresql(postgres, tmp_path):
    for seed in range(20, 23):
        assert run_sequence(seed, postgres.new_database(), tmp_path / str(seed), 100)["started"]
