// A rope's frames, by their real times: a frame rate can vary, and each piece has a grid of its own.

import { answer, api, type Rope } from "../../common/api";
import { queries } from "../queries";
import { timelineOf } from "./data";

/** Frames are loaded for so long, and a second more on each side. */
const STRETCH_S = 10;
/** The steps where there is no picture. */
const STEPS_PER_S = 25;
/** A shorter gap in the picture, as when the sound starts first, counts as part of the frame beside it. */
const GAP_S_MIN = 0.1;
/** Closer than this, two times are one. */
export const SAME_S = 0.0002;

export interface Frame {
  /** Where a cut before it lies. After the last frame comes the rope's end. */
  startS: number;
  /** The start of the frame to show, which at the end is the last. */
  shownS: number;
}

async function load(rope: Rope, startS: number, end_s: number): Promise<number[]> {
  const { id, version, duration_s } = rope;
  const { tracks } = await queries.query(timelineOf(rope));
  const pieces = tracks.find(({ medium }) => medium === "video")?.pieces ?? [];
  const times = new Set([0, duration_s]);
  for (let start_s = pieces.length > 0 ? startS : null; start_s !== null;) {
    const params = { path: { id }, query: { version, start_s, end_s } };
    const page: { times_s: number[]; next_s: number | null } = await answer(
      api.GET("/api/v1/ropes/{id}/frames", { params }),
    );
    for (const timeS of page.times_s) times.add(timeS);
    start_s = page.next_s;
  }
  const edges = [0, ...pieces.flatMap((piece) => [piece.start_s, piece.end_s]), duration_s];
  for (let index = 0; index < edges.length; index += 2) {
    const [fromS = 0, toS = 0] = edges.slice(index, index + 2);
    if (toS - fromS >= GAP_S_MIN) {
      const lastS = Math.min(toS, end_s);
      for (let step = Math.ceil(Math.max(fromS, startS) * STEPS_PER_S); step < lastS * STEPS_PER_S; step++)
        times.add(step / STEPS_PER_S);
    } else if (toS > fromS) times.delete(fromS);
  }
  return [...times]
    .sort((a, b) => a - b)
    .filter((timeS, index, all) => (all[index + 1] ?? Infinity) - timeS > SAME_S);
}

/** The frame that shows at `timeS`, or the one `step` after it. */
export async function frameAt(rope: Rope, timeS: number, step: -1 | 0 | 1 = 0): Promise<Frame> {
  const { id, version, duration_s } = rope;
  const fromS = Math.floor(Math.max(0, Math.min(timeS, duration_s)) / STRETCH_S) * STRETCH_S;
  const times = await queries.query({
    queryKey: ["frames", id, version, duration_s, fromS],
    queryFn: () => load(rope, Math.max(0, fromS - 1), Math.min(duration_s, fromS + STRETCH_S + 1)),
    staleTime: Infinity,
  });
  const index = Math.max(
    0,
    times.findLastIndex((startS) => startS <= timeS + SAME_S),
  );
  const [startS = 0, endS] = times.slice(index);
  if (step !== 0) return frameAt(rope, step > 0 ? (endS ?? startS) : startS - 2 * SAME_S);
  return { startS, shownS: endS === undefined ? (times[index - 1] ?? 0) : startS };
}
