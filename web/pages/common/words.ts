/** The API's words, and the pages' own for them. */
const PAGE_WORDS: [RegExp, string][] = [
  [/^(?:ops\[\d+\]\.)?(?:version|with|exact|media|tracks)(?:\.\w+)?: /, ""],
  [/`?(?:ops\[\d+\]\.)?(?:with\.)?\b(start|end)_s\b`?:?/g, "the $1"],
  [/`?(?:ops\[\d+\]\.)?\bat_s\b`?:?/g, "the time"],
  [/`?\b(current|new)_password\b`?/g, "the $1 password"],
  [/set `exact`/g, "cut on the exact frame"],
  [/; (?:see `ropewalk status`|`ropewalk [^`]*` lists them)/g, ""],
  [/ with that id\b/g, " like that; it may have been deleted"],
  [/\bstrand [0-9a-z]{26}\b/g, "a part of this title"],
  [/\b(title|rope|disk|node|collection) [0-9a-z]{26}\b/g, "the $1"],
  [/\brope(s?)\b/g, "title$1"],
];

/** A message of the server's, without ids and the names of fields. */
export function inPageWords(message: string): string {
  return PAGE_WORDS.reduce((text, [theirs, ours]) => text.replace(theirs, ours), message);
}
