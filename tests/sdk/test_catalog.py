import json

import pytest

from rollout_worker.sdk.catalog import Catalog
from rollout_worker.sdk.snapshot import Snapshot, SourceError
from tests.sdk.sources import snapshot


def holding(*snapshots):
    catalog = Catalog()
    for each in snapshots:
        catalog.apply(each)
    return catalog


def test_it_never_goes_back_to_an_older_snapshot():
    catalog = holding(snapshot(20, checkout=0), snapshot(10, checkout=25))
    assert (catalog.revision, catalog.find("checkout").flag.percent) == (20, 0)


def test_changes_that_leave_a_gap_are_refused():
    with pytest.raises(SourceError, match="skip"):
        holding(snapshot(10, checkout=0), snapshot(30, since=20, checkout=25))


def test_only_the_flag_that_changed_is_compiled_again():
    first = snapshot(10, checkout=25, search=5)
    catalog = holding(first)
    search, _ = catalog.find("search"), catalog.find("checkout")
    catalog.apply(Snapshot(revision=20, flags={**first.flags, **snapshot(20, checkout=0).flags}))
    assert catalog.find("search") is search
    assert catalog.find("checkout").flag.percent == 0


@pytest.mark.parametrize("damage", [None, [], {"revision": "ten"}, {"revision": 10, "flag": 3}])
def test_a_damaged_entry_spoils_no_other(damage):
    document = snapshot(10, checkout=25).document()
    document["flags"]["damaged"] = damage
    catalog = holding(Snapshot.from_json(json.dumps(document)))
    assert (catalog.find("damaged"), catalog.find("checkout").flag.percent) == (None, 25)


@pytest.mark.parametrize(
    ("text", "says"), [("<html>", "not a snapshot"), ("[]", "not a snapshot"), ('{"format": 2}', "upgrade")]
)
def test_what_is_no_snapshot_is_refused(text, says):
    with pytest.raises(SourceError, match=says):
        Snapshot.from_json(text)
