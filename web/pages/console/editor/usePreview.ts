import { type RefObject, useCallback, useEffect, useRef, useState } from "react";

import { messageOf, type Rope } from "../../common/api";
import { Playback, type Status } from "../../player/playback";
import { refresh } from "../queries";
import { toast } from "../ui/toasts";
import { frameAt } from "./frames";
import { Still } from "./Still";

/** Plays the rope's current version in a `<video>`, and stays at the playhead when an edit makes another. */
export function usePreview(videoRef: RefObject<HTMLVideoElement | null>, rope: Rope) {
  const [status, setStatus] = useState<Status>({ kind: "opening" });
  const [attempt, setAttempt] = useState(0);
  const [playing, setPlaying] = useState(false);
  const [timeS, setTimeS] = useState(0);
  const playheadS = useRef(0);
  const still = useRef<Still>(undefined);
  const latest = useRef(rope);
  useEffect(() => {
    latest.current = rope;
  });
  const { id, version } = rope;

  // Frames may have to be fetched, and keys must still take effect in the order in which they were pressed.
  const turns = useRef(Promise.resolve());
  const inTurn = useCallback((work: (rope: Rope, playheadS: number) => Promise<void>) => {
    turns.current = turns.current
      .then(() => work(latest.current, playheadS.current))
      .catch((error: unknown) => toast(`The frames could not be loaded. ${messageOf(error)}`));
  }, []);
  const move = useCallback(
    (to: (playheadS: number) => number, step?: -1 | 1) =>
      inTurn(async (rope, fromS) => {
        const frame = await frameAt(rope, to(fromS), step);
        setTimeS((playheadS.current = frame.startS));
        void still.current?.show(frame);
      }),
    [inTurn],
  );

  useEffect(() => {
    const element = videoRef.current;
    if (element === null) return undefined;
    const playback = new Playback(element, {
      rope: id,
      version,
      onOutdated: () => void refresh("rope", "versions"),
      // hls.js sets its clock by the first segment that it loads, and only the first sets it to the frame.
      startS: 0,
      autoplay: false,
      onStatus: setStatus,
    });

    const listening = new AbortController();
    const { signal } = listening;
    still.current = new Still(element, signal);
    let frame = 0;
    const settle = () => move((atS) => atS);
    const follow = () => {
      cancelAnimationFrame(frame);
      setPlaying(!element.paused);
      if (element.paused) return;
      if (element.readyState > element.HAVE_NOTHING) setTimeS((playheadS.current = element.currentTime));
      frame = requestAnimationFrame(follow);
    };
    element.addEventListener("play", follow, { signal });
    element.addEventListener("pause", follow, { signal });
    element.addEventListener(
      "pause",
      () => (element.ended ? setTimeS((playheadS.current = latest.current.duration_s)) : settle()),
      { signal },
    );
    element.addEventListener("loadstart", () => setPlaying(!element.paused), { signal });
    // The playhead may have moved while the session opened.
    element.addEventListener("loadeddata", settle, { signal, once: true });
    addEventListener("pagehide", () => playback.close(), { signal });
    const revive = ({ persisted }: PageTransitionEvent) =>
      setAttempt((attempt) => attempt + Number(persisted));
    addEventListener("pageshow", revive, { signal });
    return () => {
      listening.abort();
      cancelAnimationFrame(frame);
      playback.close();
    };
  }, [videoRef, id, version, attempt, move]);

  return {
    status,
    playing,
    /** While it is paused, the start of the frame that shows, or the rope's end. */
    timeS: Math.min(timeS, rope.duration_s),
    retry: () => setAttempt(attempt + 1),
    move,
    /** Gives `take` the start of the frame at `atS`, or else at the playhead. */
    withFrame: (take: (startS: number, version: number) => void, atS?: number) =>
      inTurn(async (rope, playheadS) => take((await frameAt(rope, atS ?? playheadS)).startS, rope.version)),
    toggle: () => {
      still.current?.stop();
      if (videoRef.current?.paused) videoRef.current.play().catch(() => undefined);
      else videoRef.current?.pause();
    },
    pause: () => {
      still.current?.stop();
      videoRef.current?.pause();
    },
  };
}
