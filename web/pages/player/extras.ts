// What a rope has beside picture and sound: subtitles, chapters, thumbnails and slides.

import { extraUrl, hasRole, type Rope, type Schemas } from "../common/api";
import { trackName } from "../common/format";
import { element } from "./dom";
import { plain } from "./markup";

/** A stretch of the rope with a name, or with a picture's URL. */
export interface Part {
  startS: number;
  endS: number;
  text: string;
}

export function subtitleTracks(rope: Rope): HTMLTrackElement[] {
  const tracks = rope.tracks.filter((track) => track.role === "subtitles");
  const labels = tracks.map((track) => trackName(track) ?? "Subtitles");
  return tracks.map((track, index) => {
    // The menu tells tracks apart by their labels.
    const label = labels[index] ?? "";
    return element("track", {
      kind: "subtitles",
      label: labels.indexOf(label) === index ? label : `${label} ${index + 1}`,
      srclang: track.language ?? undefined,
      src: extraUrl(rope, `t${track.id}.vtt`),
    });
  });
}

/** Gives the time range its thumbnails. */
export function addThumbnails(video: HTMLVideoElement, rope: Rope): void {
  if (!hasRole(rope, "sprite")) return;
  const track = element("track", {
    kind: "metadata",
    label: "thumbnails",
    src: extraUrl(rope, "sprite.vtt"),
  });
  void load(video, track).then((cues) => {
    for (const cue of cues) cue.text = extraUrl(rope, cue.text);
  });
}

/** Gives the time range its chapters, and returns them. */
export async function addChapters(video: HTMLVideoElement, rope: Rope): Promise<Part[]> {
  if (!hasRole(rope, "chapters")) return [];
  const cues = await load(video, element("track", { kind: "chapters", src: extraUrl(rope, "chapters.vtt") }));

  return cues.map(asPart);
}

/** The words of a subtitle track. */
export async function loadTranscript(video: HTMLVideoElement, src: string): Promise<Part[]> {
  return (await load(video, element("track", { kind: "metadata", src }))).map(asPart);
}

function asPart({ startTime, endTime, text }: VTTCue): Part {
  return { startS: startTime, endS: endTime, text: plain(text) };
}

function load(video: HTMLVideoElement, track: HTMLTrackElement): Promise<VTTCue[]> {
  return new Promise((resolve) => {
    track.addEventListener("load", () => resolve([...(track.track.cues ?? [])] as VTTCue[]));
    track.addEventListener("error", () => resolve([]));
    video.append(track);
    track.track.mode = "hidden";
  });
}

/** The slides, or none if they can't be had: the title plays without them. */
export async function loadSlides(rope: Rope): Promise<Part[]> {
  if (!hasRole(rope, "slides")) return [];
  try {
    const { items } = (await (await fetch(extraUrl(rope, "slides.json"))).json()) as Schemas["Slides"];
    return items.map((slide) => ({
      startS: slide.start_s,
      endS: slide.end_s,
      text: extraUrl(rope, slide.url),
    }));
  } catch {
    return [];
  }
}

/** Calls `show` with the index of the part that is playing, or -1, now and whenever that changes. */
export function follow(video: HTMLVideoElement, parts: Part[], show: (index: number) => void): void {
  let shown: number | undefined;
  const update = () => {
    const timeS = video.ended ? video.currentTime - 0.1 : video.currentTime + 0.001;
    const index = parts.findLastIndex(({ startS, endS }) => startS <= timeS && timeS < endS);
    if (index !== shown) show((shown = index));
  };
  video.addEventListener("timeupdate", update);
  update();
}
