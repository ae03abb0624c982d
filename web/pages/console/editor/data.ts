// What the timeline is drawn from. A version never changes, so nothing here is fetched twice.

import { keepPreviousData, queryOptions, useQuery } from "@tanstack/react-query";

import { answer, api, extraUrl, hasMedium, hasRole, type Rope } from "../../common/api";
import { parseTime } from "../../common/format";

/** Keyframes are loaded for this long on either side of the playhead. */
const KEYFRAMES_AROUND_S = 1200;
const NONE: never[] = [];

export function timelineOf({ id, version, recording, duration_s }: Rope) {
  return queryOptions({
    queryKey: ["timeline", id, version, recording && duration_s],
    queryFn: () =>
      answer(api.GET("/api/v1/ropes/{id}/timeline", { params: { path: { id }, query: { version } } })),
    staleTime: Infinity,
  });
}

export function useTimeline(rope: Rope) {
  return useQuery({ ...timelineOf(rope), placeholderData: keepPreviousData });
}

export function useKeyframes(rope: Rope, nearS: number): number[] {
  const { id, version, duration_s } = rope;
  const step = KEYFRAMES_AROUND_S / 2;
  const centreS = Math.round(nearS / step) * step;
  const endS = centreS + KEYFRAMES_AROUND_S;
  const query = {
    version,
    start_s: Math.max(0, centreS - KEYFRAMES_AROUND_S),
    end_s: endS < duration_s ? endS : undefined,
  };
  const { data } = useQuery({
    queryKey: ["keyframes", id, query, duration_s],
    queryFn: () => answer(api.GET("/api/v1/ropes/{id}/keyframes", { params: { path: { id }, query } })),
    enabled: hasMedium(rope, "video"),
    staleTime: Infinity,
  });
  return data?.times_s ?? NONE;
}

export interface Thumbnail {
  startS: number;
  endS: number;
  url: string;
  /** Its place in the sheet: x, y, width and height. */
  box: number[];
}

export function useThumbnails(rope: Rope): Thumbnail[] {
  async function load(): Promise<Thumbnail[]> {
    const map = await (await fetch(extraUrl(rope, "sprite.vtt"))).text();
    return [...map.matchAll(/^(\S+) --> (\S+)\n(\S+)#xywh=(\S+)$/gm)].map(
      ([, start = "", end = "", file = "", box = ""]) => ({
        startS: parseTime(start) ?? 0,
        endS: parseTime(end) ?? 0,
        url: extraUrl(rope, file),
        box: box.split(",").map(Number),
      }),
    );
  }
  const enabled = hasRole(rope, "sprite");
  return (
    useQuery({ queryKey: ["thumbnails", rope.id, rope.version], queryFn: load, enabled, staleTime: Infinity })
      .data ?? NONE
  );
}
