// The tables of commands and of the server's settings, from the binary's help.

import { execFileSync } from "node:child_process";

import { code, prose, table } from "./markdown.js";

const SERVERS = ["serve", "coordinator", "node"];
/** The page describes these once, for all client commands. */
const CLIENT_FLAGS = ["--url", "--token-file", "--tls-ca", "--json"];

/** @typedef {{ section: string, name: string, text: string }} Entry A subcommand, an argument or a flag. */
/** @typedef {{ about: string, usage: string, entries: Entry[] }} Help */

/** @param {string} binary @param {string[]} words @returns {Help} */
function help(binary, words) {
  const env = { LD_LIBRARY_PATH: process.env.LD_LIBRARY_PATH };
  const output = execFileSync(binary, [...words, "-h"], { encoding: "utf8", env });
  const [, about, usage, body] = /^(.*?)\nUsage: \S+ (.*?)\n(.*)$/s.exec(output) ?? [];
  if (!about || !usage || !body) throw new Error(`cannot read the help of "${words.join(" ")}"`);

  /** @type {Entry[]} */
  const entries = [];
  let section = "";
  for (const line of body.split("\n")) {
    // An entry starts in column 2, or in column 6 if it is a flag with no short form.
    const [, name, text = ""] = /^(?: {2}(?:-\w, )?| {6}(?=--))(\S+(?: <\S+)?)\s*(.*)$/.exec(line) ?? [];
    const last = entries.at(-1);
    if (/^\S.*:$/.test(line)) section = line.slice(0, -1);
    else if (name) entries.push({ section, name: name.replace(/[<>]/g, ""), text });
    else if (last) last.text = `${last.text} ${line.trim()}`.trim();
  }
  return {
    about: about.trim(),
    usage: usage.replace(/ \[OPTIONS\]|[<>]/g, ""),
    entries: entries.filter((entry) => entry.name !== "help" && entry.name !== "--help"),
  };
}

/** Takes clap's notes in brackets out of an entry's text. @param {Entry} entry */
function parts(entry) {
  const note = (/** @type {string} */ kind) =>
    new RegExp(`\\[${kind}: (.*?)=?\\]`).exec(entry.text)?.[1] ?? "";
  const [choices, preset] = [note("possible values"), note("default")];
  const text = prose(entry.text.replace(/\s*\[(env|default|possible values): .*?\]/g, ""));
  return {
    flag: entry.name.split(/[ [=]/)[0] ?? "",
    variable: note("env"),
    preset: preset.includes(" ") ? prose(preset) : code(preset),
    meaning: choices ? `${text}. Values: ${choices.split(", ").map(code).join(", ")}` : text,
  };
}

const isFlag = (/** @type {Entry} */ entry) => entry.name.startsWith("--");
const subcommands = (/** @type {Help} */ page) => page.entries.filter((it) => it.section === "Commands");

/** @param {string} binary @param {string[]} words @returns {Help[]} */
function leaves(binary, words) {
  const page = help(binary, words);
  const below = subcommands(page).flatMap((it) => leaves(binary, [...words, it.name]));
  return below.length > 0 ? below : [page];
}

/** A table for each command, in which a flag that several subcommands share is explained once. @param {string} binary */
export function commands(binary) {
  const sections = subcommands(help(binary, [])).map(({ name, text }) => {
    if (SERVERS.includes(name)) {
      return `### ${name}\n\n${prose(text)}. See [configuration](configuration.md#server-settings).`;
    }
    /** @type {Set<string>} */
    const explained = new Set();
    const rows = leaves(binary, [name]).flatMap((page) => {
      const head = [`**${code(page.usage)}**`, prose(page.about)];
      if (page.usage === "cluster set") {
        return [[head[0] ?? "", "Show or change the [cluster settings](configuration.md#cluster-settings)"]];
      }
      const own = page.entries.filter((it) => isFlag(it) || it.section === "Arguments");
      const isClient = CLIENT_FLAGS.every((flag) => own.some((it) => parts(it).flag === flag));
      const entries = own.filter((it) => !(isClient && CLIENT_FLAGS.includes(parts(it).flag)));
      const fresh = entries.filter((it) => !explained.has(it.name + it.text));
      const repeated = entries.filter((it) => isFlag(it) && !fresh.includes(it));
      for (const entry of fresh) explained.add(entry.name + entry.text);
      const lines = fresh.map((entry) => {
        const { meaning, preset } = parts(entry);
        return [code(entry.name), preset ? `${meaning}. Default: ${preset}` : meaning];
      });
      if (repeated.length > 0)
        lines.push([repeated.map((it) => code(parts(it).flag)).join(", "), "As above"]);
      return [head, ...lines];
    });
    return `### ${name}\n\n${table(["command or option", "meaning"], rows)}`;
  });
  return sections.join("\n\n");
}

/** @param {string} binary */
export function serverSettings(binary) {
  const settings = help(binary, ["serve"]).entries.filter((it) => isFlag(it) && parts(it).variable);
  const sections = [...new Set(settings.map((it) => it.section))].map((section) => {
    const rows = settings
      .filter((it) => it.section === section)
      .map((entry) => {
        const { flag, variable, preset, meaning } = parts(entry);
        const key = flag === "--config" ? "" : flag.slice(2).replaceAll("-", "_");
        return [code(entry.name), code(variable), code(key), preset, meaning];
      });
    const heading = section === "Options" ? "" : `### ${section}\n\n`;
    return heading + table(["flag", "environment", "key", "default", "meaning"], rows);
  });
  return sections.join("\n\n");
}

/** The flags of `cluster set`, by the name of their setting. @param {string} binary */
export function clusterFlags(binary) {
  const flags = help(binary, ["cluster", "set"]).entries.filter(isFlag);
  const own = flags.filter((it) => !CLIENT_FLAGS.includes(parts(it).flag));
  return own.map((it) => ({
    ...parts(it),
    key: parts(it).flag.slice(2).replaceAll("-", "_"),
    name: it.name,
  }));
}
