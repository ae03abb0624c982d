// What the editor's buttons ask of the server.

import type { Schemas } from "../../common/api";

export interface Span {
  startS: number;
  endS: number;
}

type Clip = Schemas["Clip"];
type Edit = Schemas["Edit"];

/** Closer than this, two times are one. */
const EPSILON_S = 0.001;

/** Leaves out the bounds that are the rope's own, which the server knows to the tick. */
function bounds({ startS, endS }: Span, durationS: number) {
  return {
    start_s: startS > EPSILON_S ? startS : undefined,
    end_s: endS < durationS - EPSILON_S ? endS : undefined,
  };
}

export function isWhole(span: Span, durationS: number): boolean {
  const { start_s, end_s } = bounds(span, durationS);
  return start_s === undefined && end_s === undefined;
}

/** Keeps only `span`. The tail goes first, so that the head's time still holds. */
export function trim(span: Span, durationS: number, exact: boolean): Edit {
  const { start_s, end_s } = bounds(span, durationS);
  const ops: Schemas["Operation"][] = [];
  if (end_s !== undefined) ops.push({ op: "delete", start_s: end_s, exact });
  if (start_s !== undefined) ops.push({ op: "delete", end_s: start_s, exact });
  return { ops };
}

export function cutOut(span: Span, durationS: number, exact: boolean): Edit {
  return { op: "delete", ...bounds(span, durationS), exact };
}

export function extract(span: Span, durationS: number, exact: boolean, title: string): Edit {
  return { op: "substring", ...bounds(span, durationS), exact, title, public: false };
}

export function insert(atS: number, clip: Clip, exact: boolean): Edit {
  return { op: "insert", at_s: atS, with: clip, exact };
}

/** Lays a clip's sound under `span`, for as long as both last, so that all that follows stays in step. */
export function replaceSound(span: Span, rope: string, clip: Span): Edit {
  const lengthS = Math.min(span.endS - span.startS, clip.endS - clip.startS);
  return {
    op: "replace",
    media: ["audio"],
    start_s: span.startS,
    end_s: Math.min(span.endS, span.startS + lengthS),
    with: { rope, start_s: clip.startS, end_s: Math.min(clip.endS, clip.startS + lengthS) },
  };
}

/** Where a cut at `timeS` lands unless it is exact: on the nearest keyframe, or the rope's end. */
export function snap(timeS: number, keyframes: number[], durationS: number): number {
  const [first, last] = [keyframes[0], keyframes.at(-1)];
  // Far from the playhead the keyframes are not loaded.
  if (first === undefined || last === undefined || timeS < first || timeS > last + 60) return timeS;
  const nearer = (a: number, b: number) => (Math.abs(b - timeS) < Math.abs(a - timeS) ? b : a);
  return [...keyframes, durationS].reduce(nearer);
}
