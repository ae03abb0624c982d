// The table of routes, from the OpenAPI description.

import { execFileSync } from "node:child_process";

import { code, prose, table } from "./markdown.js";

/** @typedef {{ tags: string[], summary: string, security?: object[], responses: object }} Operation */
/** @typedef {{ tags: { name: string, description: string }[], paths: Record<string, Record<string, Operation>> }} Api */

/** @param {Operation} operation */
function credentials({ security }) {
  if (!security) return "required";
  if (security.length === 0) return "none";
  return security.some((way) => "share" in way) ? "unless public or shared" : "optional";
}

/** @param {string} binary */
export function routes(binary) {
  /** @type {unknown} */
  const parsed = JSON.parse(execFileSync(binary, ["openapi"], { encoding: "utf8", maxBuffer: 1 << 26 }));
  const api = /** @type {Api} */ (parsed);
  const all = Object.entries(api.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, it]) => ({ ...it, route: `${method.toUpperCase()} ${path}` })),
  );
  const stray = all.find((it) => !api.tags.some((tag) => tag.name === it.tags[0]));
  if (stray) throw new Error(`${stray.route} has a tag that the description does not list`);

  const sections = api.tags.map((tag) => {
    const rows = all
      .filter((it) => it.tags[0] === tag.name)
      .map((it) => {
        const successes = Object.keys(it.responses).filter((status) => Number(status) < 400);
        return [code(it.route), prose(it.summary), credentials(it), successes.join(", ")];
      });
    return `## ${tag.description}\n\n${table(["route", "purpose", "token", "success"], rows)}`;
  });
  return sections.join("\n\n");
}
