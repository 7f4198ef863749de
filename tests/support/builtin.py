"""The built-in flags in a real database, and the real SDK following what is published from it."""

from rollout_worker import home
from rollout_worker.db import flags
from rollout_worker.db.database import Database
from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk import FlagClient
from rollout_worker.stores.builtin.publisher import Publisher
from rollout_worker.stores.builtin.store import BuiltinStore
from tests.support.harness import Harness
from tests.support.servers import wait_for


class BuiltinHarness(Harness):
    """With no addresses it is the embedded default: SQLite and the snapshot file, both in the home."""

    def __init__(self, database_url=None, redis_url=None):
        folder = home.default_home()
        folder.mkdir(parents=True, exist_ok=True)
        self.database = Database(database_url or folder / "rollout.db")
        self.database.migrate()
        self.publisher = Publisher(self.database, redis_url or folder / home.SNAPSHOT_FILE)
        self.client = FlagClient(redis_url)

    def close(self):
        for part in (self.client, self.publisher, self.database):
            part.close()

    def open(self):
        return BuiltinStore(self.database, self.publisher)

    def stored(self, flag):
        with self.database.read() as connection:
            return flags.require(connection, flag).flag

    def save(self, flag):
        with self.database.change() as change:
            flags.put(change, flags.Stored(flag))
        self.publisher.publish()

    def edit(self, flag, **fields):
        self.save(Flag.model_validate({**self.stored(flag).document(), **fields}))

    def create(self, flag, percent=0):
        not_bots = {"attr": "user_id", "op": "neq", "value": "bot"}
        self.save(Flag(key=flag, percent=percent, rules=[not_bots], variants={"a": 50, "b": 50}))

    def add_group(self, flag, name, percent):
        group = {"id": name, "match": [{"attr": "plan", "op": "eq", "value": name}], "percent": percent}
        self.edit(flag, groups=[*self.stored(flag).groups, group])

    def set_percent(self, flag, percent):
        self.edit(flag, percent=percent)

    def switch_off(self, flag):
        self.edit(flag, enabled=False)

    def reshuffle(self, flag):
        self.save(self.stored(flag).reshuffled())

    def bucket_by(self, flag, attribute):
        self.edit(flag, bucket_by=attribute)

    def rest(self, flag):
        return {key: value for key, value in self.stored(flag).document().items() if key != "percent"}

    def members(self, flag, users):
        """Publishes nothing itself, so a write that was not published shows."""
        with self.database.read() as connection:
            revision = flags.revision(connection)
        wait_for(lambda: self.client.revision == revision, what="the SDK to get the change", every=0.01)
        return {user for user in users if self.client.enabled(flag, {"user_id": user})}
