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
scratch=$(mktemp -d)
trap 'wait; rm -rf "$scratch"' EXIT

check_from_outside() {
    step ops/test-api.sh
    step ops/test-faults.sh
    step ops/packaging/dist.sh "$(ropewalk_binary debug)" "$scratch/packages"
    for package in "$scratch"/packages/*; do
        step ops/packaging/check.sh unpack "$package"
    done
}

# Most tests wait for leases, elections and live streams, so more run at once than there are cores.
mkdir "$scratch/packages"
check_from_outside >"$scratch/log" 2>&1 &
outside=$!
step env RUST_TEST_THREADS="${RUST_TEST_THREADS:-$(($(nproc) + 4))}" cargo test --workspace --locked
outcome=0
wait "$outside" || outcome=$?
cat "$scratch/log"
((outcome == 0)) || die "a check of the API, the faults or the packages failed; see above"

CHROMIUM=$(find_chromium)
SERVER_BINARY=$(ropewalk_binary debug)
export CHROMIUM SERVER_BINARY
step npm --prefix web run --silent test

say "Every check passed in $SECONDS s"
