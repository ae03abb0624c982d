#!/usr/bin/env bash
# Runs every check, the quick ones first. `setup.sh test` installs what it needs.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

scratch=$(mktemp -d)
trap 'wait; rm -rf "$scratch"' EXIT

# A check that fails does not stop the others, so that one run reports every failure.
step() {
    say "$*"
    "$@" && return
    echo "$*" >>"$scratch/failed"
}

# Tests that this machine can't run say so on a line of their own, which is repeated at the end.
noting_skips() { "$@" 2>&1 | tee -a "$scratch/output"; }

finish() {
    grep -sao 'SKIPPED.*' "$scratch/output" || true
    [[ ! -e $scratch/failed ]] || die "these checks failed:"$'\n'"$(<"$scratch/failed")"
    say "Every check passed in $SECONDS s"
}

install_web_tools

step cargo fmt --all --check
step shellcheck ops/*.sh ops/packaging/*.sh ops/packaging/debian/p* .ci/run
step promtool check config ops/prometheus/prometheus.yml
step promtool test rules ops/prometheus/alerts.test.yml
step npm --prefix web run --silent lint
step npm --prefix web run --silent typecheck
step ops/manual.sh links
step cargo clippy --workspace --all-targets --locked --keep-going -- -D warnings
step cargo fmt --manifest-path fuzz/Cargo.toml --check
step cargo clippy --manifest-path fuzz/Cargo.toml --target-dir "${CARGO_TARGET_DIR:-target}" --locked -- -D warnings

# With every target, the binary gets the same features as the tests, and nothing is compiled twice.
say "Building"
cargo build --workspace --all-targets --locked --keep-going || {
    echo "the build, so no test was run" >>"$scratch/failed"
    finish
}
step ops/api-types.sh check
step ops/manual.sh check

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
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 4))}
step noting_skips cargo test --workspace --locked --no-fail-fast
wait "$outside"
noting_skips cat "$scratch/log"

CHROMIUM=$(find_chromium)
SERVER_BINARY=$(ropewalk_binary debug)
export CHROMIUM SERVER_BINARY
step noting_skips npm --prefix web run --silent test

finish
