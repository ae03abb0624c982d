#!/usr/bin/env bash
# Runs every check, the quick ones first. `setup.sh test` installs what it needs.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

step() {
    say "$*"
    "$@"
}

install_web_tools

step cargo fmt --all --check
step shellcheck ops/*.sh ops/packaging/*.sh ops/packaging/debian/p* .ci/run
step promtool check config ops/prometheus/prometheus.yml
step promtool test rules ops/prometheus/alerts.test.yml
step npm --prefix web run --silent lint
step npm --prefix web run --silent typecheck
step cargo clippy --workspace --all-targets --locked -- -D warnings

# With every target, the binary gets the same features as the tests, and nothing is compiled twice.
step cargo build --workspace --all-targets --locked
step ops/api-types.sh check
# Most tests wait for leases, elections and live streams, so more run at once than there are cores.
step env RUST_TEST_THREADS="${RUST_TEST_THREADS:-$(($(nproc) + 4))}" cargo test --workspace --locked
step ops/test-api.sh
step ops/test-faults.sh

packages=$(mktemp -d)
trap 'rm -rf "$packages"' EXIT
step ops/packaging/dist.sh "$(ropewalk_binary debug)" "$packages"
for package in "$packages"/*; do
    step ops/packaging/check.sh unpack "$package"
done

CHROMIUM=$(find_chromium)
SERVER_BINARY=$(ropewalk_binary debug)
export CHROMIUM SERVER_BINARY
step npm --prefix web run --silent test

say "Every check passed in $SECONDS s"
