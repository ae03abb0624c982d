import { Diamond, ZoomIn, ZoomOut } from "lucide-react";
import { type PointerEvent, useEffect, useRef, useState } from "react";

import type { Rope, Schemas } from "../../common/api";
import { count, preciseClock } from "../../common/format";
import { trackLabel } from "../library/trackLabel";
import type { Span } from "./edits";
import { LaneNames, Lanes, laneTracks, place } from "./Lanes";

const VIEW_S_MIN = 1;

interface Props {
  rope: Rope;
  timeline: Schemas["RopeTimeline"];
  keyframes: number[];
  timeS: number;
  /** The marks, and what a cut between them would take. */
  marks?: Span;
  selection?: Span;
  onSeek: (timeS: number) => void;
  onMark: (edge: keyof Span, timeS: number) => void;
}

export function Timeline({ rope, timeline, keyframes, timeS, marks, selection, onSeek, onMark }: Props) {
  const durationS = Math.max(rope.duration_s, 0.001);
  const area = useRef<HTMLDivElement>(null);
  const [widthPx, setWidthPx] = useState(800);
  useEffect(() => {
    const observer = new ResizeObserver(([entry]) => setWidthPx(Math.max(1, entry?.contentRect.width ?? 0)));
    if (area.current) observer.observe(area.current);
    return () => observer.disconnect();
  }, []);

  // `forS` is where the playhead was when the view was set. Once it moves out of sight, the view follows.
  const [wanted, setWanted] = useState({ startS: 0, lengthS: Infinity, forS: 0 });
  const lengthS = Math.min(wanted.lengthS, durationS);
  const startS = Math.max(0, Math.min(wanted.startS, durationS - lengthS));
  const view = { startS, endS: startS + lengthS };
  if (timeS !== wanted.forS && (timeS < view.startS || timeS > view.endS)) {
    setWanted({ ...wanted, startS: timeS - lengthS / 4, forS: timeS });
  }
  function zoom(factor: number) {
    const next = Math.max(VIEW_S_MIN, lengthS * factor);
    setWanted({ startS: timeS - next / 2, lengthS: next >= durationS ? Infinity : next, forS: timeS });
  }

  /** The handlers of something that is dragged along the timeline. */
  function dragged(move: (timeS: number) => void) {
    const follow = (event: PointerEvent) => {
      const left = area.current?.getBoundingClientRect().left ?? 0;
      move(startS + lengthS * Math.min(1, Math.max(0, (event.clientX - left) / widthPx)));
    };
    return {
      onPointerDown(event: PointerEvent) {
        if (event.button !== 0) return;
        event.stopPropagation();
        event.currentTarget.setPointerCapture(event.pointerId);
        follow(event);
      },
      onPointerMove(event: PointerEvent) {
        if (event.currentTarget.hasPointerCapture(event.pointerId)) follow(event);
      },
    };
  }
  const line = (timeS: number) => ({ left: place({ startS: timeS, endS: timeS }, view).left });
  const pieces = (id: number) => timeline.tracks.find((track) => track.id === id)?.pieces.length ?? 0;

  return (
    <>
      <div className="timeline">
        <LaneNames rope={rope} />
        <div
          ref={area}
          className="area"
          role="slider"
          tabIndex={0}
          aria-label="Playhead"
          aria-valuemin={0}
          aria-valuemax={durationS}
          aria-valuenow={timeS}
          aria-valuetext={preciseClock(timeS)}
          {...dragged(onSeek)}
        >
          <Lanes rope={rope} timeline={timeline} keyframes={keyframes} widthPx={widthPx} {...view} />
          {selection && <div className="selection" style={place(selection, view)} />}
          {marks && (
            <div
              className="mark in"
              style={line(marks.startS)}
              {...dragged((atS) => onMark("startS", atS))}
            />
          )}
          {marks && (
            <div className="mark out" style={line(marks.endS)} {...dragged((atS) => onMark("endS", atS))} />
          )}
          <div className="playhead" style={line(timeS)} />
        </div>
      </div>
      <ul className="unseen" aria-label="Lanes">
        {laneTracks(rope).map((track) => (
          <li key={track.id}>
            {trackLabel(track)}: {count(pieces(track.id), "piece")}
          </li>
        ))}
      </ul>
      <div className="row zoom" data-repeats>
        <span className="muted legend">
          <Diamond /> keyframe<span className="roomy"> · each colour is one source</span>
        </span>
        <input
          type="range"
          aria-label="Scroll the timeline"
          hidden={lengthS >= durationS}
          max={durationS - lengthS}
          step={lengthS / 50}
          value={startS}
          onChange={({ target }) => setWanted({ ...wanted, startS: target.valueAsNumber, forS: timeS })}
        />
        <button
          className="quiet"
          aria-label="Zoom out"
          title="Zoom out"
          disabled={lengthS >= durationS}
          onClick={() => zoom(2)}
        >
          <ZoomOut />
        </button>
        <button
          className="quiet"
          aria-label="Zoom in"
          title="Zoom in"
          disabled={lengthS <= VIEW_S_MIN}
          onClick={() => zoom(0.5)}
        >
          <ZoomIn />
        </button>
      </div>
    </>
  );
}
