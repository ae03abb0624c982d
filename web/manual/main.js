// The manual's generator and checks. `ops/manual.sh` runs it from the top of the repository.

import { spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";

import { clusterTables } from "./cluster.js";
import { commands, serverSettings } from "./commands.js";
import { brokenReferences } from "./links.js";
import { routes } from "./routes.js";

/** Each page that has generated parts, as it should read. @param {string} binary */
async function freshPages(binary) {
  const { metrics, settings } = await clusterTables(binary);
  const pages = {
    "docs/reference/cli.md": { commands: commands(binary) },
    "docs/reference/configuration.md": { server: serverSettings(binary), cluster: settings },
    "docs/reference/metrics.md": { metrics },
    "docs/reference/routes.md": { routes: routes(binary) },
  };
  return Object.entries(pages).map(([file, parts]) => {
    let text = readFileSync(file, "utf8");
    for (const [name, content] of Object.entries(/** @type {Record<string, string>} */ (parts))) {
      const [start, end] = [`<!-- make manual: ${name} -->`, "<!-- end -->"];
      const part = new RegExp(`${start}.*?${end}`, "s");
      if (!part.test(text)) throw new Error(`${file} lacks the lines ${start} and ${end}`);
      text = text.replace(part, () => `${start}\n\n${content}\n\n${end}`);
    }
    return { file, text };
  });
}

const [action, binary = ""] = process.argv.slice(2);
const faults = action === "links" ? brokenReferences(".") : [];
for (const { file, text } of action === "links" ? [] : await freshPages(binary)) {
  if (action === "write") writeFileSync(file, text);
  else if (text !== readFileSync(file, "utf8")) {
    spawnSync("diff", ["-u", file, "-"], { input: text, stdio: ["pipe", "inherit", "inherit"] });
    faults.push(`${file} is stale; run 'make manual' and commit it`);
  }
}
for (const fault of faults) console.error(`error: ${fault}`);
process.exitCode = faults.length > 0 ? 1 : 0;
