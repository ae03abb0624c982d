// The tables that only a running cluster can give: its metrics, and the defaults of its settings.

import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout } from "node:timers/promises";

import { clusterFlags } from "./commands.js";
import { code, prose, table } from "./markdown.js";

const PATIENCE_MS = 120_000;
const TOKEN = randomUUID();

/** @typedef {{ type: string, help: string, labels: string[] }} Metric */

/** Calls until the answer is a success, since a member that has just started may say 503. @param {string} url @param {RequestInit} [request] */
async function call(url, request) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  for (;;) {
    const response = await fetch(url, { ...request, signal, headers: { authorization: `Bearer ${TOKEN}` } });
    const text = await response.text();
    if (response.ok) return text;
    if (response.status !== 503) throw new Error(`${url} answered ${text}`);
    await setTimeout(200);
  }
}

/** @param {string} url @param {RequestInit} [request] */
async function callForObject(url, request) {
  /** @type {unknown} */
  const answer = JSON.parse(await call(url, request));
  return /** @type {Record<string, unknown>} */ (answer);
}

/** Scrapes until `name` has a series. @param {string} url @param {string} name */
async function scrape(url, name) {
  const deadline = Date.now() + PATIENCE_MS;
  let text;
  while (!(text = await call(`${url}/metrics`)).includes(`\n${name}{`)) {
    if (Date.now() > deadline) throw new Error(`${url} never showed ${name}`);
    await setTimeout(200);
  }
  /** @type {Map<string, Metric>} */
  const metrics = new Map();
  const families = text.matchAll(/^# HELP (ropewalk_\w+) (.*)\n# TYPE \w+ (\w+)\n(.*)/gm);
  for (const [, family = "", help = "", type = "", sample = ""] of families) {
    const labels = sample.match(/(?<=[{,])\w+(?==")/g)?.filter((label) => label !== "le") ?? [];
    metrics.set(family, { type, help, labels });
  }
  return metrics;
}

/** @param {Map<string, Metric>} coordinator @param {Map<string, Metric>} node */
function metricTables(coordinator, node) {
  /** @type {[string, [string, Metric][]][]} */
  const groups = [
    ["From nodes", [...node].filter(([name]) => !coordinator.has(name))],
    ["From coordinators", [...coordinator].filter(([name]) => !node.has(name))],
    ["From every member", [...node].filter(([name]) => coordinator.has(name))],
  ];
  const sections = groups.map(([heading, metrics]) => {
    const rows = metrics
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([name, { type, help, labels }]) => {
        return [code(labels.length > 0 ? `${name}{${labels.join(",")}}` : name), type, prose(help)];
      });
    return `## ${heading}\n\n${table(["metric", "type", "meaning"], rows)}`;
  });
  return sections.join("\n\n");
}

/** @param {string} binary @param {Record<string, unknown>} defaults */
function settingsTable(binary, defaults) {
  const rows = clusterFlags(binary).map(({ key, name, meaning }) => {
    if (!(key in defaults)) throw new Error(`a new cluster shows no setting for ${name}`);
    return [code(key), code(name), code(JSON.stringify(defaults[key]).replaceAll('"', "")), meaning];
  });
  return table(["setting", "flag", "default", "meaning"], rows);
}

/** Runs a coordinator and a node on loopback, apart so that each shows only its own metrics. @param {string} binary */
export async function clusterTables(binary) {
  // Beside the binary, since the system's temporary directory may refuse direct I/O.
  const scratch = mkdtempSync(join(dirname(binary), "manual-"));
  const { PATH, LD_LIBRARY_PATH } = process.env;
  const env = { PATH, LD_LIBRARY_PATH, ROPEWALK_TOKEN: TOKEN, ROPEWALK_CLUSTER_KEY: randomUUID() };
  /** @type {(() => Promise<unknown>)[]} */
  const stops = [];

  /** @param {string} role @param {string[]} flags */
  async function start(role, ...flags) {
    const words = [role, "--data", join(scratch, role), "--listen", "127.0.0.1:0", ...flags];
    const member = spawn(binary, words, { env, timeout: 3 * PATIENCE_MS, killSignal: "SIGKILL" });
    const closed = once(member, "close");
    stops.push(() => (member.kill("SIGKILL"), closed));
    let log = "";
    member.stderr.on("data", (chunk) => (log += String(chunk)));
    for await (const line of createInterface(member.stdout)) return line.slice(line.lastIndexOf(" ") + 1);
    throw new Error(`the ${role} did not start:\n${log}`);
  }

  try {
    const coordinator = await start("coordinator");
    const node = await start("node", "--join", coordinator);
    const defaults = await callForObject(`${coordinator}/api/v1/cluster/settings`);
    // A counter with labels has no series before its first event.
    const recordings = `${coordinator}/api/v1/recordings`;
    const { id } = await callForObject(recordings, { method: "POST", body: "{}" });
    await call(`${recordings}/${String(id)}`, { method: "DELETE" });
    const metrics = metricTables(
      await scrape(coordinator, "ropewalk_disk_up"),
      await scrape(node, "ropewalk_recordings_ended_total"),
    );
    return { metrics, settings: settingsTable(binary, defaults) };
  } finally {
    await Promise.all(stops.map((stop) => stop()));
    rmSync(scratch, { recursive: true });
  }
}
