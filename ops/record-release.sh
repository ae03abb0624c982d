#!/usr/bin/env bash
# Records what this release stores and offers, so that the tests hold every later one to it.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

cargo build --locked -p ropewalk
release=$("$(ropewalk_binary debug)" --version | cut -d' ' -f2)
folder=compatibility/releases/$release
[[ ! -e $folder ]] || die "$folder exists, and a release's directory is never rewritten"
ops/make-upgrade-fixture.sh

mkdir "$folder"
RECORD_RELEASE=$release cargo test --locked -p ropewalk --bin ropewalk --test compatibility every_released

# rustdoc's JSON is not stable. Only this script needs it; the code made from it builds on stable Rust.
docs=${CARGO_TARGET_DIR:-target}/release-docs
RUSTC_BOOTSTRAP=1 RUSTDOCFLAGS='-Z unstable-options --output-format json' cargo doc --locked --no-deps --lib \
    --workspace --exclude ropewalk --exclude ropewalk-compatibility --target-dir "$docs"
cargo run --locked -p ropewalk-compatibility -- "$docs"/doc/ropewalk_*.json >"$folder/items.rs"
rm -r "$docs"
echo "include!(\"../releases/$release/items.rs\");" >>compatibility/src/lib.rs
say "Wrote $folder"
