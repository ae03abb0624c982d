// What Undo and Redo mean for one user. It follows from the history alone, so a reload changes nothing.

export interface Version {
  version: number;
  author: string;
  summary: string;
}

/** The summary of a version that the server made by itself, and that is no edit. */
const BACKGROUND = "Made renditions in the background";

/** A version to go back to, and the others whose edits that takes back. */
export interface Target {
  version: number;
  others: string[];
}

/** `versions` are newest first. Going back makes a new version too, whose summary names the one that it equals. */
export function targets(versions: Version[], user: string): { undo?: Target; redo?: Target } {
  // The user's own edits, by the versions that they made.
  const [done, undone] = [[], []] as [number[], number[]];
  // For each version, the edits by others that it has.
  const foreign = new Map<number, Version[]>();
  for (const made of versions.toReversed()) {
    const { version, author, summary } = made;
    if (summary === BACKGROUND) {
      foreign.set(version, foreign.get(version - 1) ?? []);
      continue;
    }
    const equals = Number(/^Reverted to version (\d+)$/.exec(summary)?.[1]);
    foreign.set(version, [...(foreign.get(equals || version - 1) ?? []), ...(author === user ? [] : [made])]);
    if (author !== user) continue;
    if (equals + 1 === done.at(-1)) undone.push(...done.splice(-1));
    else if (equals === undone.at(-1)) done.push(...undone.splice(-1));
    else {
      done.push(version);
      undone.length = 0;
    }
  }
  const target = (version: number): Target | undefined => {
    const kept = foreign.get(version);
    const lost = foreign.get(versions[0]?.version ?? 0)?.filter((it) => !kept?.includes(it));
    return kept && { version, others: [...new Set(lost?.map(({ author }) => author))] };
  };
  return { undo: target((done.at(-1) ?? 0) - 1), redo: target(undone.at(-1) ?? 0) };
}
