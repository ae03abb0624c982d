import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { test } from "node:test";

import { brokenReferences } from "./links.js";

const SOUND = {
  "docs/README.md": "[A page](guides/a.md#the---memory-flag), [again](guides/a.md#twice-1), <https://a.test>",
  "docs/guides/a.md":
    "# The `--memory` flag\n## Twice\n## Twice\n[up](#twice) `node/{a,b}.rs` `Disk::read` in `node/a.rs`\n" +
    "```\n# No heading\n[no link](gone.md)\n```",
  "node/a.rs": "impl Disk { fn read() {} } // See docs/guides/a.md.",
  "node/b.rs": "// https://example.org/a-b/docs/other.html",
};

/** @param {Record<string, string>} changes */
function faultsWith(changes) {
  const root = mkdtempSync(join(tmpdir(), "ropewalk-links-"));
  try {
    execFileSync("git", ["init", "--quiet", root]);
    for (const [file, text] of Object.entries({ ...SOUND, ...changes })) {
      mkdirSync(dirname(join(root, file)), { recursive: true });
      writeFileSync(join(root, file), text);
    }
    return brokenReferences(root);
  } finally {
    rmSync(root, { recursive: true });
  }
}

void test("sound references pass", () => assert.deepEqual(faultsWith({}), []));

/** @type {[string, string, string][]} */
const BROKEN = [
  ["README.md", "[a](docs/gone.md)", "README.md: there is no docs/gone.md"],
  ["README.md", "| a |\n| - |\n| ![a](gone.svg) |", "README.md: there is no gone.svg"],
  ["README.md", '<img src="gone.webp">', "README.md: there is no gone.webp"],
  ["README.md", "[a](#gone)", "README.md: README.md has no heading #gone"],
  ["README.md", "[a](docs/guides/a.md#no-heading)", "README.md: docs/guides/a.md has no heading #no-heading"],
  ["README.md", "`node/{a,c}.rs`", "README.md: there is no node/c.rs"],
  ["README.md", "`Disk::write` in `node/a.rs`", "README.md: node/a.rs has no Disk::write"],
  ["docs/b.md", "# Forgotten", "docs/README.md: docs/b.md is not listed"],
  ["node/b.rs", 'include_str!("../docs/gone.md")', "node/b.rs: there is no docs/gone.md"],
  ["a.yml", "runbook: docs/guides/a.md#gone", "a.yml: docs/guides/a.md has no heading #gone"],
];
for (const [file, text, fault] of BROKEN) {
  void test(`it reports "${fault}"`, () => assert.deepEqual(faultsWith({ [file]: text }), [fault]));
}
