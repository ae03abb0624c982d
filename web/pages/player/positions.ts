// Where the viewer left off, for the latest ropes.

import { answer, api, type Rope } from "../common/api";
import { recall, remember } from "./preferences";

const ROPES_MAX = 200;
/** Nobody wants to resume this close to either end. */
const MARGIN_S = 5;

/** A rope's id, the time, and the version that the time is in. Release 0.1.0 saved no version. */
type Saved = [string, number, number?];

function load(): Saved[] {
  const all = recall("positions");
  return Array.isArray(all)
    ? all.filter((it): it is Saved => Array.isArray(it) && typeof it[1] === "number")
    : [];
}

const isMidway = (positionS: number, durationS: number) =>
  positionS > MARGIN_S && positionS < durationS - MARGIN_S;

/** The saved place as it lies in the rope's version, whatever was cut or added before it since. */
export async function savedPosition({ id, version, duration_s }: Rope): Promise<number | undefined> {
  const [, at_s, savedIn = version] = load().find(([rope]) => rope === id) ?? [];
  if (at_s === undefined) return undefined;
  if (savedIn === version) return isMidway(at_s, duration_s) ? at_s : undefined;
  const params = { path: { id }, query: { version: savedIn, at_s } };
  // Once that version has expired, the same time is the best guess.
  const place = await answer(api.GET("/api/v1/ropes/{id}/place", { params })).catch(() => ({ at_s }));
  return place.at_s < duration_s - MARGIN_S ? place.at_s : undefined;
}

/** The ropes that were left midway, the latest first. */
export function unfinished(): string[] {
  return load()
    .map(([id]) => id)
    .reverse();
}

export function savePosition({ id, version, duration_s }: Rope, positionS: number): void {
  const positions = load().filter(([rope]) => rope !== id);
  if (isMidway(positionS, duration_s)) positions.push([id, positionS, version]);
  remember("positions", positions.slice(-ROPES_MAX));
}
