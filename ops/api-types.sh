#!/usr/bin/env bash
# Writes or checks the pages' API types, which come from the debug binary's OpenAPI description.
set -euo pipefail
# shellcheck source=ops/common.sh
source "$(dirname "$0")/common.sh"

readonly TYPES=web/generated/api.d.ts

[[ ${1:-} == write || ${1:-} == check ]] || die "usage: $0 write|check"
install_web_tools

# A field with a default is optional in a request, which the generator does not assume.
types=$("$(ropewalk_binary debug)" openapi | web/node_modules/.bin/openapi-typescript --default-non-nullable=false)

if [[ $1 == write ]]; then
    printf '%s\n' "$types" >"$TYPES"
else
    printf '%s\n' "$types" | diff -u "$TYPES" - || die "$TYPES is stale; run 'make api-types' and commit it"
fi
