#!/usr/bin/env bash
# Plays titles in browsers and desktop players, on a screen and a sound card that exist only for the test.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

install_web_tools
cargo build --workspace --all-targets --locked
CHROMIUM=$(find_chromium)
SERVER_BINARY=$(ropewalk_binary debug)
export CHROMIUM SERVER_BINARY
cd web
# Node.js 20 has WebSocket only behind this flag.
export NODE_OPTIONS=--experimental-websocket
exec npx playwright test --config players.config.ts "$@"
