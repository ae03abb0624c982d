import type { Schemas } from "../common/api";

type Report = Extract<Schemas["SessionCommand"], { op: "report" }>;

/** Waits this short are the decoder's, and nobody sees them. */
const STALL_S_MIN = 0.1;

/** Reports the time from now to the first picture, and then each stall as it ends. */
export function watchExperience(
  video: HTMLVideoElement,
  send: (report: Report) => void,
  signal: AbortSignal,
) {
  const secondsSince = (ms: number) => (performance.now() - ms) / 1000;
  const askedMs = performance.now();
  let playing = false;
  let stalledMs: number | undefined;

  function endStall() {
    const stalledS = stalledMs === undefined ? 0 : secondsSince(stalledMs);
    if (stalledS >= STALL_S_MIN) send({ op: "report", stalls: 1, stalled_s: stalledS });
    stalledMs = undefined;
  }

  const started = () => send({ op: "report", startup_s: secondsSince(askedMs) });
  video.addEventListener("loadeddata", started, { signal, once: true });
  const on = (type: string, listener: () => void) => video.addEventListener(type, listener, { signal });
  on("waiting", () => {
    if (playing && !video.seeking) stalledMs ??= performance.now();
  });
  // The wait after a seek or a pause is no stall.
  for (const type of ["playing", "seeking", "pause"]) {
    on(type, () => {
      endStall();
      playing = type === "playing";
    });
  }
  signal.addEventListener("abort", endStall);
}
