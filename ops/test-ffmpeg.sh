#!/usr/bin/env bash
# Runs the conversion, edit and recording tests with each ffmpeg that is named, or else with the newest of
# every supported major version in conda-forge. The system's own still makes and judges the media.
set -euo pipefail
programs=()
for program in "$@"; do programs+=("$(realpath -s "$program")"); done
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

readonly OLDEST_MAJOR=5

fetch_all() {
    have micromamba || die "install micromamba, or name the programs: make test-ffmpeg FFMPEG='/a/ffmpeg /b/ffmpeg'"
    local newest major prefix
    newest=$(micromamba search --json -c conda-forge ffmpeg | sed -nE 's/.*"version": "([0-9]{1,2})\..*/\1/p' | sort -n | tail -1)
    [[ -n $newest ]] || die "conda-forge lists no ffmpeg"
    for ((major = OLDEST_MAJOR; major <= newest; major++)); do
        prefix=$(realpath -m "${CARGO_TARGET_DIR:-target}/ffmpeg/$major")
        # Only the builds under the GPL have x264 and x265.
        [[ -x $prefix/bin/ffmpeg ]] || micromamba create -q -y -p "$prefix" -c conda-forge "ffmpeg=$major.*=gpl*"
        programs+=("$prefix/bin/ffmpeg")
    done
}

((${#programs[@]} > 0)) || fetch_all
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 4))}
failed=()
for program in "${programs[@]}"; do
    TESTED_FFMPEG_DIR=$(dirname "$program")
    export TESTED_FFMPEG_DIR
    [[ $program == */ffmpeg && -x $program && -x $TESTED_FFMPEG_DIR/ffprobe ]] ||
        die "$program is not an ffmpeg with ffprobe beside it"
    say "$("$program" -version | sed -n 1p)"
    cargo test --workspace --locked --no-fail-fast --test convert --test ingest --test edits --test recording ||
        failed+=("$program")
done
((${#failed[@]} == 0)) || die "tests failed with: ${failed[*]}"
say "Every test passed with ${#programs[@]} versions of ffmpeg"
