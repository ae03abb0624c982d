import { memo, useMemo } from "react";

import type { Rope, Schemas } from "../../common/api";
import { clock, preciseClock, trackName } from "../../common/format";
import { trackLabel } from "../library/trackLabel";
import { type Thumbnail, useThumbnails } from "./data";
import type { Span } from "./edits";

type Piece = Schemas["TrackPiece"];

const THUMBNAIL_PX = 46;
const TICK_STEPS_S = [
  0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 7200, 36_000, 360_000,
];

/** Where `span` lies in `view`, as a style. */
export function place({ startS, endS }: Span, view: Span) {
  const share = (timeS: number) =>
    Math.min(1.01, Math.max(-0.01, (timeS - view.startS) / (view.endS - view.startS)));
  return { left: `${share(startS) * 100}%`, width: `${(share(endS) - share(startS)) * 100}%` };
}

/** The tracks that get a lane. Renditions, the poster and the thumbnails only follow the others. */
export function laneTracks(rope: Rope): Schemas["Track"][] {
  return rope.tracks.filter(
    ({ role, rendition_of }) => typeof rendition_of !== "number" && role !== "poster" && role !== "sprite",
  );
}

export function LaneNames({ rope }: { rope: Rope }) {
  return (
    <div className="names" aria-hidden>
      <div className="ruler" />
      {laneTracks(rope).map((track) => (
        <div key={track.id} className={`lane ${track.medium}`}>
          <strong>{trackLabel(track)}</strong>
          <span className="muted">{track.role !== "chapters" && trackName(track)}</span>
        </div>
      ))}
    </div>
  );
}

interface Props extends Span {
  rope: Rope;
  timeline: Schemas["RopeTimeline"];
  keyframes: number[];
  widthPx: number;
}

/** The ruler and the lanes. It draws only what is in view, and nothing finer than a few pixels. */
export const Lanes = memo(function Lanes({ rope, timeline, keyframes, widthPx, ...view }: Props) {
  const thumbnails = useThumbnails(rope);
  const pixelS = (view.endS - view.startS) / widthPx;
  const tracks = laneTracks(rope);
  const hues = useMemo(() => strandHues(timeline), [timeline]);
  const at = (timeS: number) => ({ left: place({ startS: timeS, endS: timeS }, view).left });

  const stepS = TICK_STEPS_S.find((stepS) => stepS / pixelS >= 72) ?? view.endS;
  const first = Math.ceil(view.startS / stepS);
  const ticks = Array.from(
    { length: Math.ceil(view.endS / stepS) - first },
    (_, index) => (first + index) * stepS,
  );
  const keys = keyframes.filter((timeS) => timeS >= view.startS && timeS <= view.endS);
  const pictured = tracks.find(({ medium }) => medium === "video");

  return (
    <div aria-hidden>
      <div className="ruler">
        {ticks.map((timeS) => (
          <span key={timeS} style={at(timeS)}>
            {stepS < 1 ? preciseClock(timeS) : clock(timeS)}
          </span>
        ))}
      </div>
      {tracks.map((track) => (
        <div key={track.id} className={`lane ${track.medium}`}>
          {visible(timeline.tracks.find(({ id }) => id === track.id)?.pieces ?? [], view, 3 * pixelS).map(
            (piece) => (
              <div
                key={piece.start_s}
                className="piece"
                title={`${preciseClock(piece.start_s)} to ${preciseClock(piece.end_s)}, from ${preciseClock(piece.strand_start_s)} in its source`}
                style={{
                  ...place({ startS: piece.start_s, endS: piece.end_s }, view),
                  color: `oklch(0.68 0.13 ${hues.get(piece.strand) ?? 0})`,
                }}
              />
            ),
          )}
          {track === pictured && <Filmstrip thumbnails={thumbnails} view={view} pixelS={pixelS} />}
          {track === pictured &&
            keys.length < widthPx / 6 &&
            keys.map((timeS) => <div key={timeS} className="keyframe" style={at(timeS)} />)}
        </div>
      ))}
    </div>
  );
});

/** Hues a golden angle apart, so that no two strands have the same and neighbours differ clearly. */
function strandHues({ tracks }: Schemas["RopeTimeline"]): Map<string, number> {
  const strands = new Set(tracks.flatMap(({ pieces }) => pieces.map(({ strand }) => strand)));
  for (const strand of strands) if (!hues.has(strand)) hues.set(strand, (50 + hues.size * 137.5) % 360);
  return hues;
}

/** A strand keeps its colour through every edit. */
const hues = new Map<string, number>();

/** The pieces in view. A run of those too short to see is drawn as its first. */
function visible(pieces: Piece[], view: Span, shortestS: number): Piece[] {
  const drawn: Piece[] = [];
  for (const piece of pieces) {
    if (piece.end_s <= view.startS || piece.start_s >= view.endS) continue;
    const last = drawn.at(-1);
    if (last && piece.end_s - last.start_s < shortestS) last.end_s = piece.end_s;
    else drawn.push({ ...piece });
  }
  return drawn;
}

function Filmstrip({ thumbnails, view, pixelS }: { thumbnails: Thumbnail[]; view: Span; pixelS: number }) {
  const [, , width = 16, height = 9] = thumbnails[0]?.box ?? [];
  const tileS = (THUMBNAIL_PX * width * pixelS) / height;
  const first = Math.floor(view.startS / tileS);
  return Array.from({ length: Math.ceil(view.endS / tileS) - first }, (_, index) => {
    const tile = first + index;
    const timeS = Math.min((tile + 0.5) * tileS, view.endS - pixelS);
    const thumbnail = thumbnails.find(({ startS, endS }) => startS <= timeS && timeS < endS);
    if (thumbnail === undefined) return null;
    const [x = 0, y = 0, width = 1, height = 1] = thumbnail.box;
    const style = {
      left: (tile * tileS - view.startS) / pixelS,
      width,
      height,
      scale: String(THUMBNAIL_PX / height),
      background: `url("${thumbnail.url}") ${-x}px ${-y}px`,
    };
    return <div key={tile} className="thumbnail" style={style} />;
  });
}
