#!/bin/sh
# Unpacks Prometheus and VictoriaMetrics from Debian's unstable suite into .tools/newest/usr/bin.
# It uses the machine's own mirror with package lists of its own, so it needs no root and installs nothing.
set -eu

folder="$(cd "$(dirname "$0")/.." && pwd)/.tools/newest"
[ ! -x "$folder/usr/bin/victoria-metrics" ] || exit 0

# shellcheck disable=SC2016
mirror="$(apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' | awk '$1 ~ /debian\/?$/ {print $1; exit}')"
[ -n "$mirror" ] || { echo "apt has no Debian mirror to take the unstable suite from" >&2; exit 1; }

scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
mkdir -p lists/partial none "$folder"
echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror unstable main" > sources.list
apt() {
    apt-get -qq -o "Dir::Etc::SourceList=$scratch/sources.list" -o "Dir::Etc::SourceParts=$scratch/none" \
        -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch" -o "APT::Sandbox::User=$(id -un)" "$@"
}
apt update
apt download prometheus victoria-metrics
for package in *.deb; do dpkg-deb -x "$package" "$folder"; done
