import "./editor.css";

import {
  ArrowLeftToLine,
  ArrowRightToLine,
  ChevronLeft,
  ChevronRight,
  ChevronsLeft,
  ChevronsRight,
  type LucideIcon,
  Pause,
  Play,
  Redo2,
  Share2,
  Undo2,
  X,
} from "lucide-react";
import { useEffect, useEffectEvent, useRef, useState } from "react";

import { messageOf, type Rope, type Schemas } from "../../common/api";
import { isFocusLeftOver } from "../../common/focus";
import { preciseClock } from "../../common/format";
import type { Status } from "../../player/playback";
import { Manage } from "../library/Manage";
import { useRope } from "../queries";
import { Heading, Loaded, Problem } from "../ui/states";
import { useKeyframes, useTimeline } from "./data";
import { snap, type Span } from "./edits";
import { SAME_S } from "./frames";
import { History } from "./History";
import { Timeline } from "./Timeline";
import { Tools } from "./Tools";
import { useEdits } from "./useEdits";
import { usePreview } from "./usePreview";

export function Editor({ id }: { id: string }) {
  return <Loaded query={useRope(id, true)}>{(rope) => <WithTimeline rope={rope} />}</Loaded>;
}

function WithTimeline({ rope }: { rope: Rope }) {
  return <Loaded query={useTimeline(rope)}>{(timeline) => <Bench rope={rope} timeline={timeline} />}</Loaded>;
}

function Bench({ rope, timeline }: { rope: Rope; timeline: Schemas["RopeTimeline"] }) {
  const durationS = rope.duration_s;
  const video = useRef<HTMLVideoElement>(null);
  const preview = usePreview(video, rope);
  const { timeS } = preview;
  const keyframes = useKeyframes(rope, timeS);
  // In another version, the same times may be other frames.
  const [marked, setMarks] = useState<Span & { version: number }>();
  const marks = marked?.version === rope.version ? marked : undefined;
  const [exact, setExact] = useState(false);
  const [sharing, setSharing] = useState(false);
  const edits = useEdits(rope, () => setMarks(undefined));

  const landing = (timeS: number) => (exact ? timeS : snap(timeS, keyframes, durationS));
  const selection = marks && { startS: landing(marks.startS), endS: landing(marks.endS) };

  /** A mark that passes the other sends it to the rope's edge. */
  function mark(edge: keyof Span, toS?: number) {
    const moved = (old: typeof marked, atS: number, version: number) => {
      const { startS, endS } = old?.version === version ? old : { startS: 0, endS: durationS };
      if (edge === "startS") return { version, startS: atS, endS: endS > atS ? endS : durationS };
      return { version, startS: startS < atS ? startS : 0, endS: atS };
    };
    preview.withFrame((atS, version) => setMarks((old) => moved(old, atS, version)), toS);
  }
  function go(to: (playheadS: number) => number, step?: -1 | 1) {
    preview.pause();
    preview.move(to, step);
  }
  const step = (frames: -1 | 1) => go((atS) => atS, frames);
  const keyframeBefore = () => go((fromS) => keyframes.findLast((atS) => atS < fromS - SAME_S) ?? 0);
  const keyframeAfter = () => go((fromS) => keyframes.find((atS) => atS > fromS + SAME_S) ?? durationS);
  const undo = () => edits.undo?.();
  const redo = () => edits.redo?.();

  useKeys({
    " ": preview.toggle,
    k: preview.toggle,
    arrowleft: () => step(-1),
    arrowright: () => step(1),
    "shift+arrowleft": keyframeBefore,
    "shift+arrowright": keyframeAfter,
    j: () => preview.move((atS) => atS - 5),
    l: () => preview.move((atS) => atS + 5),
    home: () => go(() => 0),
    end: () => go(() => durationS),
    i: () => mark("startS"),
    o: () => mark("endS"),
    escape: () => setMarks(undefined),
    delete: () => document.querySelector<HTMLElement>('[data-key="Delete"]')?.click(),
    "ctrl+z": undo,
    "ctrl+shift+z": redo,
  });

  return (
    <>
      <Heading title={rope.title}>
        <Key
          icon={Undo2}
          name="Undo"
          keys="Ctrl+Z"
          disabled={!edits.undo || edits.busy || rope.recording}
          press={undo}
        />
        <Key icon={Redo2} name="Redo" keys="Ctrl+Shift+Z" disabled={!edits.redo || edits.busy} press={redo} />
        <a className="button" href={`/watch/${rope.id}`}>
          <Play /> Watch
        </a>
        <button className="primary" onClick={() => setSharing(true)}>
          <Share2 /> Share
        </button>
      </Heading>
      <div className="editor">
        <div className="preview">
          <video
            ref={video}
            playsInline
            crossOrigin="anonymous"
            aria-label="Preview"
            onClick={preview.toggle}
          />
          <Cover status={preview.status} busy={edits.busy} retry={preview.retry} />
        </div>
        <section className="card bench" aria-label="Timeline">
          <div className="row spread">
            <div className="row transport" data-repeats>
              <Key icon={ChevronsLeft} name="Previous keyframe" keys="Shift+←" press={keyframeBefore} />
              <Key icon={ChevronLeft} name="Previous frame" keys="←" press={() => step(-1)} />
              <Key
                icon={preview.playing ? Pause : Play}
                name={preview.playing ? "Pause" : "Play"}
                keys="Space"
                primary
                press={preview.toggle}
              />
              <Key icon={ChevronRight} name="Next frame" keys="→" press={() => step(1)} />
              <Key icon={ChevronsRight} name="Next keyframe" keys="Shift+→" press={keyframeAfter} />
              <span className="time">
                <strong>{preciseClock(timeS)}</strong>{" "}
                <span className="muted">/ {preciseClock(durationS)}</span>
              </span>
            </div>
            <div className="row">
              <span className="muted" role="status">
                {describe(marks, selection)}
              </span>
              {marks && <Key icon={X} name="Clear the marks" keys="Esc" press={() => setMarks(undefined)} />}
              <button title="Mark in (I)" onClick={() => mark("startS")}>
                <ArrowLeftToLine /> Mark in
              </button>
              <button title="Mark out (O)" onClick={() => mark("endS")}>
                <ArrowRightToLine /> Mark out
              </button>
            </div>
          </div>
          <Timeline
            {...{ rope, timeline, keyframes, timeS, marks, selection }}
            onSeek={(atS) => preview.move(() => atS)}
            onMark={mark}
          />
          <Tools
            {...{ rope, timeS, marks, selection, exact, setExact }}
            busy={edits.busy || edits.repeat !== undefined}
            make={edits.make}
          />
          {rope.recording && (
            <p className="callout">
              This title is still being recorded. Until it stops, you can only save clips of it.
            </p>
          )}
          {marked && !marks && !edits.busy && !edits.error && (
            <p className="callout warn" role="alert">
              This title has been changed since you set your marks, so they are cleared.
            </p>
          )}
          <Problem error={edits.error} />
          {edits.repeat && (
            <div className="row">
              <button onClick={edits.repeat}>Try again</button>
              <span className="muted">The edit may have been made. It will not be made twice.</span>
            </div>
          )}
        </section>
        <History rope={rope} busy={edits.busy} restore={edits.restore} />
      </div>
      {sharing && <Manage rope={rope} tab="Share" onClose={() => setSharing(false)} />}
    </>
  );
}

function describe(marks: Span | undefined, selection: Span | undefined): string {
  if (marks === undefined || selection === undefined) return "Mark a part to trim it or cut it out.";
  if (selection.endS <= selection.startS)
    return "Both marks are nearest to one keyframe. Cut on the exact frame instead.";
  const moved = Math.abs(marks.startS - selection.startS) + Math.abs(marks.endS - selection.endS) > 0.01;
  return `${preciseClock(selection.startS)} to ${preciseClock(selection.endS)}${moved ? ", on the nearest keyframes" : ""}`;
}

function Key(props: {
  icon: LucideIcon;
  name: string;
  keys: string;
  primary?: boolean;
  disabled?: boolean;
  press: () => unknown;
}) {
  return (
    <button
      className={props.primary ? "primary" : "quiet"}
      aria-label={props.name}
      title={`${props.name} (${props.keys})`}
      disabled={props.disabled}
      onClick={() => void props.press()}
    >
      <props.icon />
    </button>
  );
}

function Cover({ status, busy, retry }: { status: Status; busy: boolean; retry: () => void }) {
  if (status.kind === "failed") {
    return (
      <div className="notice" role="alert">
        <p>{messageOf(status.error)}</p>
        <button onClick={retry}>Try again</button>
      </div>
    );
  }
  if (status.kind === "ready" && !busy) return null;
  const waiting = "The server can't show a preview just now. It comes by itself, and you can edit meanwhile.";
  return (
    <div className="notice" role="status">
      <div className="spinner" />
      <p>{busy ? "Making the edit…" : status.kind === "waiting" ? waiting : "Loading the preview…"}</p>
    </div>
  );
}

/** Keys that work anywhere on the page, except where they mean something else. */
function useKeys(actions: Record<string, () => unknown>): void {
  const press = useEffectEvent((event: KeyboardEvent) => {
    const taken = `dialog, select, input:not([type="checkbox"])${event.key === " " && !isFocusLeftOver() ? ", button, input" : ""}`;
    if (event.altKey || (event.target as Element).closest(taken)) return;
    const modifiers = (event.ctrlKey || event.metaKey ? "ctrl+" : "") + (event.shiftKey ? "shift+" : "");
    const action = actions[modifiers + event.key.toLowerCase()];
    if (action === undefined) return;
    event.preventDefault();
    if (event.key === " ") (event.target as HTMLElement).blur();
    action();
  });
  useEffect(() => {
    const listener = (event: KeyboardEvent) => press(event);
    addEventListener("keydown", listener);
    return () => removeEventListener("keydown", listener);
  }, []);
}
