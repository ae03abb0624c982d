// The little Markdown that the generated tables need.

/** @param {string} text */
export const code = (text) => (text ? `\`${text}\`` : "");

/** Help text as a table's cell: one line, with nothing outside code that Markdown would act on. @param {string} text */
export const prose = (text) =>
  text
    .replace(/\s+/g, " ")
    .replace(/`[^`]*`|[<*]|(?<![\w-])--[a-z][\w=,-]*\w/g, (found) => {
      if (found.startsWith("`")) return found;
      return found.startsWith("--") ? code(found) : `\\${found}`;
    })
    .replace(/\.$/, "");

/** @param {string[]} head @param {string[][]} rows */
export function table(head, rows) {
  if (rows.length === 0) throw new Error(`found nothing for the table of ${head.join(", ")}`);
  return [head, head.map(() => "---"), ...rows]
    .map((cells) => `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`)
    .join("\n");
}
