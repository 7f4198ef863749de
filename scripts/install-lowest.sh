#!/bin/sh
# Installs the lowest version of each dependency that pyproject.toml allows, into .tools/lowest.
set -eu
cd "$(dirname "$0")/.."
folder=.tools/lowest
pins=$(.venv/bin/python -c '
import tomllib
for each in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]:
    print(each.replace(">=", "==", 1))')
[ "$pins" != "$(cat $folder/installed 2>/dev/null)" ] || exit 0
.venv/bin/python -m venv --clear $folder
echo "$pins" > $folder/pins
$folder/bin/python -m pip --disable-pip-version-check install --quiet --requirement $folder/pins --editable .
mv $folder/pins $folder/installed
