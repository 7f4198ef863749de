"""The JavaScript SDK, packed and installed as the manual says, and Node applications that use it."""

import json
import os
import shutil
import subprocess

from tests.sdk.manual import DOCS, Shop, example
from tests.support.servers import program

SDK = DOCS.parent / "sdk-js"
MODULES = SDK / "node_modules"
_OFFLINE = {"npm_config_offline": "true", "npm_config_ignore_scripts": "false", "npm_config_audit": "false"}


def install_sdk(folder):
    """Return an application's folder with the SDK in it. The checkout is copied, and no registry is asked."""
    assert MODULES.exists(), "the JavaScript packages are not installed: `make js` installs them"
    checkout, application = folder / "rollout-worker", folder / "shop"
    shutil.copytree(SDK, checkout / "sdk-js", ignore=shutil.ignore_patterns("node_modules", "dist", "*.tgz"))
    (checkout / "sdk-js/node_modules").symlink_to(MODULES)
    others = ("re2js", "express", "express-prom-bundle", "fastify", "prom-client", "@openfeature/server-sdk")
    for name in others:  # without their scripts, which npm would run for a linked folder
        stub = folder / "linked" / name
        stub.mkdir(parents=True)
        version = json.loads((MODULES / name / "package.json").read_text())["version"]
        (stub / "package.json").write_text(json.dumps({"name": name, "version": version}))
    application.mkdir()
    linked = {name: f"file:../linked/{name}" for name in others}
    (application / "package.json").write_text(json.dumps({"private": True, "dependencies": linked}))
    commands = example("sdk-js", "sh", "npm pack")
    done = subprocess.run(
        ["sh", "-ec", commands], cwd=application, env=os.environ | _OFFLINE, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    for name in others:
        (application / "node_modules" / name).unlink()
        (application / "node_modules" / name).symlink_to(MODULES / name)
    return application


class NodeShop(Shop):
    """Serves the Express or Fastify `app` of `code`."""

    def __init__(self, code, installed):
        super().__init__("", "")
        listen = f"\napp.listen({{ host: '127.0.0.1', port: {self.port} }});"
        (self.folder / "shop.mjs").write_text(code + listen)
        (self.folder / "node_modules").symlink_to(installed / "node_modules")

    def command(self):
        return [program("node"), "shop.mjs"]
