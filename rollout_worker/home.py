"""Where things live on disk. The SDK shares this with the worker, so it stays light."""

import os
from pathlib import Path

import platformdirs

SNAPSHOT_FILE = "flags.json"


def default_home() -> Path:
    chosen = os.environ.get("ROLLOUT_HOME")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_data_path("rollout-worker")


def settings_file() -> Path:
    chosen = os.environ.get("ROLLOUT_CONFIG")
    return Path(chosen).expanduser() if chosen else default_home() / "rollout.toml"
