import type { Schemas } from "../../common/api";

const ROLES = {
  subtitles: "Subtitles",
  chapters: "Chapters",
  poster: "Poster",
  sprite: "Thumbnails",
  slides: "Slides",
};

/** What kind of track it is, in a viewer's words. */
export function trackLabel({ role, medium }: Schemas["Track"]): string {
  if (role !== "main") return ROLES[role];
  return { video: "Picture", audio: "Sound", text: "Text", image: "Images" }[medium];
}
