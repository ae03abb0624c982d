// Where the viewer left off, for the latest ropes. A browser that blocks storage throws on any access.

const KEY = "ropewalk.positions";
const ROPES_MAX = 200;
/** Nobody wants to resume this close to either end. */
const MARGIN_S = 5;

function load(): Map<string, unknown> {
  try {
    return new Map(JSON.parse(localStorage.getItem(KEY) ?? "[]") as [string, unknown][]);
  } catch {
    return new Map();
  }
}

function isMidway(positionS: unknown, durationS: number): positionS is number {
  return typeof positionS === "number" && positionS > MARGIN_S && positionS < durationS - MARGIN_S;
}

export function savedPosition(rope: string, durationS: number): number | undefined {
  const positionS = load().get(rope);
  return isMidway(positionS, durationS) ? positionS : undefined;
}

/** The ropes that were left midway, the latest first. */
export function unfinished(): string[] {
  return [...load().keys()].reverse();
}

export function savePosition(rope: string, positionS: number, durationS: number): void {
  const positions = load();
  positions.delete(rope);
  if (isMidway(positionS, durationS)) positions.set(rope, positionS);
  try {
    localStorage.setItem(KEY, JSON.stringify([...positions].slice(-ROPES_MAX)));
  } catch {
    // The title then starts from its beginning.
  }
}
