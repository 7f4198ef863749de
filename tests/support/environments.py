"""One flag in a staging store and a production store, both flagd files."""

import json

from tests.support.flagd import definition
from tests.support.service import query_guard, steps

FLAG = "checkout-v2"
STORES = ("staging", "production")
#: Schedule fields whose guard is always healthy.
PLAIN = {"steps": steps("2m", 5, 25, 100), "guards": [query_guard("vector(1)", min=1)], "cohorts": None}


class Environments:
    def __init__(self, folder, flags=(FLAG,)):
        self.folder = folder
        self.settings = {name: {"type": "flagd", "path": str(folder / f"{name}.json")} for name in STORES}
        for name in STORES:
            (folder / f"{name}.json").write_text(json.dumps({"flags": dict.fromkeys(flags, definition())}))

    def percent(self, store, flag=FLAG):
        """What the store's own file says."""
        written = json.loads((self.folder / f"{store}.json").read_text())["flags"][flag]
        weights = dict(written["targeting"]["fractional"])
        return weights["on"] * 100 / sum(weights.values())

    def percents(self, flag=FLAG):
        return tuple(self.percent(store, flag) for store in STORES)

    def set_by_hand(self, store, percent):
        (self.folder / f"{store}.json").write_text(json.dumps({"flags": {FLAG: definition(percent)}}))
