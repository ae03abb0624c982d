// Finds references to pages, headings, files and names that do not exist. It never uses the network.

import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname, join, normalize } from "node:path";

import GithubSlugger from "github-slugger";
import { lexer, walkTokens } from "marked";

const INDEX = "docs/README.md";

/**
 * @typedef {object} Page
 * @property {Set<string>} anchors
 * @property {string[]} targets Where its links and images point.
 * @property {string[]} spans Its inline code.
 */

/** @param {string} text @returns {Page} */
function readPage(text) {
  const slugger = new GithubSlugger();
  /** @type {Page} */
  const page = { anchors: new Set(), targets: [], spans: [] };
  void walkTokens(lexer(text), (any) => {
    const token = /** @type {import("marked").MarkedToken} */ (any);
    if (token.type === "heading") page.anchors.add(slugger.slug(token.text));
    if (token.type === "link" || token.type === "image") page.targets.push(token.href);
    if (token.type === "codespan") page.spans.push(token.text);
    if (token.type === "html") page.targets.push(...(token.text.match(/(?<=\b(?:src|href)=")[^"]+/g) ?? []));
  });
  return page;
}

/** `a/{b,c}.rs` stands for two files. @param {string} path @returns {string[]} */
function expand(path) {
  const [, before, choices, after] = /^(.*?)\{(.*?)\}(.*)$/.exec(path) ?? [];
  return choices?.split(",").flatMap((choice) => expand([before, choice, after].join(""))) ?? [path];
}

/**
 * A sentence for each broken reference.
 * @param {string} root The top of a git repository.
 * @returns {string[]}
 */
export function brokenReferences(root) {
  const list = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"];
  const files = execFileSync("git", list, { cwd: root, encoding: "utf8" })
    .split("\0")
    .filter((file) => statSync(join(root, file), { throwIfNoEntry: false })?.isFile());
  const read = (/** @type {string} */ file) => readFileSync(join(root, file), "utf8");
  const pages = new Map(files.filter((it) => it.endsWith(".md")).map((it) => [it, readPage(read(it))]));
  const folders = new Set(files.filter((file) => file.includes("/")).map((file) => file.split("/")[0]));
  const isSourcePath = (/** @type {string} */ span) =>
    /^[\w.-]+\/[\w./{},-]*$/.test(span) && folders.has(span.split("/")[0]);

  /** @type {string[]} */
  const faults = [];
  /** @param {string} from @param {string} path @param {string} [anchor] */
  const check = (from, path, anchor) => {
    if (!existsSync(join(root, path))) faults.push(`${from}: there is no ${path}`);
    else if (anchor && !pages.get(path)?.anchors.has(anchor)) {
      faults.push(`${from}: ${path} has no heading #${anchor}`);
    }
  };

  const indexed = new Set([INDEX]);
  for (const [file, page] of pages) {
    for (const target of page.targets.filter((it) => !/^[a-z]+:/.test(it))) {
      const [relative, anchor] = target.split("#");
      const path = relative ? normalize(join(dirname(file), decodeURI(relative))) : file;
      check(file, path, anchor);
      if (file === INDEX) indexed.add(path);
    }
    for (const path of page.spans.filter(isSourcePath).flatMap(expand)) check(file, path);
    // A page points into the code as "`Name` in `path/file.rs`".
    for (const [, name = "", path = ""] of read(file).matchAll(/`([\w:]+)`\s+in\s+`([^`]+\.rs)`/g)) {
      const words = files.includes(path) ? read(path).split(/\W+/) : [];
      if (!name.split("::").every((it) => words.includes(it))) faults.push(`${file}: ${path} has no ${name}`);
    }
  }
  for (const file of pages.keys()) {
    if (file.startsWith("docs/") && !indexed.has(file)) faults.push(`${INDEX}: ${file} is not listed`);
  }

  // The checker's own test names pages that are missing on purpose.
  for (const file of files.filter((it) => !it.endsWith(".md") && !it.endsWith("/links.test.js"))) {
    const mentions = read(file).matchAll(/(?<![\w/]|:\/\/\S*)(?:\.\.\/)*(docs\/[\w/.-]*\w)(?:#([\w-]+))?/g);
    for (const [, path = "", anchor] of mentions) check(file, path, anchor);
  }
  return faults;
}
