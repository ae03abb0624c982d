// What this browser remembers for its viewer. One that blocks storage throws on any access.

type Key = "positions" | "speed" | "subtitles";

export function recall(key: Key): unknown {
  try {
    return JSON.parse(localStorage.getItem(`ropewalk.${key}`) ?? "null");
  } catch {
    return null;
  }
}

export function remember(key: Key, value: unknown): void {
  try {
    localStorage.setItem(`ropewalk.${key}`, JSON.stringify(value));
  } catch {
    // The next title then starts as for a new viewer.
  }
}

export function savedSpeed(): number {
  const speed = recall("speed");
  return typeof speed === "number" && speed >= 0.25 && speed <= 4 ? speed : 1;
}

/** Shows the subtitles that the viewer last chose, or else `preset`, and remembers the next choice. */
export function keepSubtitles(
  video: HTMLVideoElement,
  tracks: TextTrack[],
  preset: TextTrack | undefined,
): void {
  const saved = recall("subtitles");
  let shown = saved === false ? undefined : (tracks.find(({ label }) => label === saved) ?? preset);
  if (shown) shown.mode = "showing";
  video.textTracks.addEventListener("change", () => {
    const chosen = tracks.find(({ mode }) => mode === "showing");
    if (chosen !== shown) remember("subtitles", (shown = chosen)?.label ?? false);
  });
}
