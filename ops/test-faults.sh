#!/usr/bin/env bash
# Runs the test that partitions a cluster. `setup.sh faults` installs what it needs.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

# Only root has `nft` on its path.
PATH=$PATH:/usr/sbin:/sbin
# With the whole workspace, the binary gets the same features as in `make test`.
exec cargo test --workspace --locked --test faults -- --include-ignored --nocapture
