import { type RefObject, useEffect, useRef, useState } from "react";

import type { Rope } from "../../common/api";
import { Playback, type Status } from "../../player/playback";

/** Plays the rope's current version in a `<video>`, and stays at the playhead when an edit makes another. */
export function usePreview(videoRef: RefObject<HTMLVideoElement | null>, rope: Rope, frameS: number) {
  const [status, setStatus] = useState<Status>({ kind: "opening" });
  const [attempt, setAttempt] = useState(0);
  const [playing, setPlaying] = useState(false);
  const [timeS, setTimeS] = useState(0);
  const wantedS = useRef(0);
  const { id, version, duration_s } = rope;

  // A time on a frame's very edge may show the frame before.
  const inside = (timeS: number) => Math.max(0, Math.min(timeS, duration_s - frameS)) + frameS / 4;
  const latest = useRef(inside);
  useEffect(() => {
    latest.current = inside;
  });

  useEffect(() => {
    const element = videoRef.current;
    if (element === null) return undefined;
    const startS = latest.current(wantedS.current);
    const playback = new Playback(element, { rope: id, startS, autoplay: false, onStatus: setStatus });
    const listening = new AbortController();
    const { signal } = listening;
    let frame = 0;
    const follow = () => {
      cancelAnimationFrame(frame);
      setPlaying(!element.paused);
      if (element.readyState > element.HAVE_NOTHING) setTimeS((wantedS.current = element.currentTime));
      if (!element.paused) frame = requestAnimationFrame(follow);
    };
    element.addEventListener("play", follow, { signal });
    element.addEventListener("pause", follow, { signal });
    element.addEventListener("loadstart", () => setPlaying(!element.paused), { signal });
    // The playhead may have moved while the session opened.
    const place = () => (element.currentTime = latest.current(wantedS.current));
    element.addEventListener("loadeddata", place, { signal, once: true });
    addEventListener("pagehide", () => playback.close(), { signal });
    const revive = ({ persisted }: PageTransitionEvent) =>
      setAttempt((attempt) => attempt + Number(persisted));
    addEventListener("pageshow", revive, { signal });
    return () => {
      listening.abort();
      cancelAnimationFrame(frame);
      playback.close();
    };
  }, [videoRef, id, version, attempt]);

  const onFrame = (timeS: number) =>
    timeS >= duration_s ? duration_s : Math.floor(timeS / frameS + 0.01) * frameS;
  return {
    status,
    playing,
    /** The start of the frame that shows, or the rope's end. */
    timeS: onFrame(timeS),
    retry: () => setAttempt(attempt + 1),
    seek: (toS: number) => {
      setTimeS((wantedS.current = onFrame(Math.max(0, toS))));
      if (videoRef.current) videoRef.current.currentTime = inside(wantedS.current);
    },
    toggle: () => {
      if (videoRef.current?.paused) videoRef.current.play().catch(() => undefined);
      else videoRef.current?.pause();
    },
    pause: () => videoRef.current?.pause(),
  };
}
