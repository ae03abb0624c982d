// Where the viewer left off: in this browser for the latest ropes, or by the server's records on any device.

import { answer, api, byId, type Rope } from "../common/api";
import { recall, remember } from "./preferences";

const ROPES_MAX = 200;
/** Nobody wants to resume this close to either end. */
const MARGIN_S = 5;

/** The server's record of a stop comes a little after the browser's own. */
const RECORD_LAG_MS = 15_000;
const RECORD_MS_MAX = 2000;

/** Release 0.1.0 saved only the first two. */
type Saved = [rope: string, atS: number, version?: number, savedMs?: number, viewer?: string | null];

/** Who is watching, once the server has said. */
let viewer: string | null | undefined;

function load(): Saved[] {
  const all = recall("positions");
  return Array.isArray(all)
    ? all.filter((it): it is Saved => Array.isArray(it) && typeof it[1] === "number")
    : [];
}

const isMidway = (positionS: number, durationS: number) =>
  positionS > MARGIN_S && positionS < durationS - MARGIN_S;

/** The later of this browser's place and the server's. A place that someone else saved here does not count. */
async function latest(id: string): Promise<Saved | undefined> {
  const options = { ...byId(id), signal: AbortSignal.timeout(RECORD_MS_MAX) };
  const own = await answer(api.GET("/api/v1/ropes/{id}/viewing/own", options)).catch(() => undefined);
  viewer = own?.viewer;
  const isOwn = (savedBy: Saved[4]) => savedBy === undefined || viewer === undefined || savedBy === viewer;
  const here = load().find((saved) => saved[0] === id && isOwn(saved[4]));
  if (!own?.record || (here?.[3] ?? 0) + RECORD_LAG_MS > Date.parse(own.record.last_watched_at)) return here;
  return [id, own.record.stopped_at_s, own.record.version];
}

/** The saved place as it lies in the rope's version, whatever was cut or added before it since. */
export async function savedPosition({ id, version, duration_s }: Rope): Promise<number | undefined> {
  const [, at_s, savedIn = version] = (await latest(id)) ?? [];
  if (!at_s) return undefined;
  if (savedIn === version) return isMidway(at_s, duration_s) ? at_s : undefined;
  const params = { path: { id }, query: { version: savedIn, at_s } };
  // Once that version has expired, the same time is the best guess.
  const place = await answer(api.GET("/api/v1/ropes/{id}/place", { params })).catch(() => ({ at_s }));
  return place.at_s < duration_s - MARGIN_S ? place.at_s : undefined;
}

/** The ropes that were left midway, the latest first. */
export function unfinished(): string[] {
  return load()
    .filter(([, atS]) => atS > 0)
    .map(([id]) => id)
    .reverse();
}

export function savePosition({ id, version, duration_s }: Rope, positionS: number): void {
  const positions = load().filter(([rope]) => rope !== id);
  // A title that was finished is saved too, or the server's older place would win.
  const place = [id, isMidway(positionS, duration_s) ? positionS : 0, version, Date.now()] as const;
  // JSON would turn an unknown viewer into null, which is one who has not signed in.
  positions.push(viewer === undefined ? [...place] : [...place, viewer]);
  remember("positions", positions.slice(-ROPES_MAX));
}
