#!/usr/bin/env bash
# Upgrades a cluster of release 0.1.0 under load. OLD_BINARY may name a build of that release.
set -euo pipefail
[[ -z ${OLD_BINARY:-} ]] || OLD_BINARY=$(realpath "$OLD_BINARY")
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

readonly COMMIT=40082c3
readonly NAME=ropewalk-$COMMIT

# It shares the target directory, and with it the dependencies, but none of the current build's files.
build_old() {
    local sources=$1/$COMMIT
    git cat-file -e "$COMMIT^{commit}" 2>/dev/null ||
        die "commit $COMMIT is not in this clone; run 'git fetch --unshallow', or set OLD_BINARY"
    say "Building commit $COMMIT"
    rm -rf "$sources"
    mkdir -p "$sources"
    git archive "$COMMIT" | tar -x -C "$sources"
    printf '\n[[bin]]\nname = "%s"\npath = "src/main.rs"\n' "$NAME" >>"$sources/cli/Cargo.toml"
    # Cargo keeps a workspace's own crates apart for each wrapper, and this one changes nothing else.
    # With --examples, of which there are none, the dependencies get the features that the tests use.
    RUSTC_WORKSPACE_WRAPPER=$(command -v env) cargo build --locked --workspace --bin "$NAME" --examples \
        --manifest-path "$sources/Cargo.toml" --target-dir "$target"
    cp "$target/debug/$NAME" "$OLD_BINARY.new"
    mv "$OLD_BINARY.new" "$OLD_BINARY"
    rm -rf "$sources"
}

if [[ -z ${OLD_BINARY:-} ]]; then
    target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
    OLD_BINARY=$target/upgrade/$NAME
    [[ -x $OLD_BINARY ]] || build_old "$target/upgrade"
fi
[[ -x $OLD_BINARY ]] || die "OLD_BINARY is $OLD_BINARY, which is not a program"

export OLD_BINARY
# With the whole workspace, the binary gets the same features as in `make test`.
exec cargo test --workspace --locked --test upgrade -- --ignored --nocapture
