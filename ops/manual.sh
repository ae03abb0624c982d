#!/usr/bin/env bash
# Writes or checks the manual's generated tables, which come from the debug binary, or checks its links.
set -euo pipefail
binary=${2:+$(realpath -e "$2")}
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

install_web_tools

case ${1:-} in
    write | check) node web/manual/main.js "$1" "${binary:-$(ropewalk_binary debug)}" ;;
    links)
        node --test --test-reporter=dot web/manual/links.test.js
        node web/manual/main.js links
        ;;
    *) die "usage: $0 write|check [BINARY], or $0 links" ;;
esac
