import type { Rope } from "../common/api";
import { copy } from "../common/clipboard";
import { clock, day } from "../common/format";
import { neighbours, openCollection, shownCollection } from "./collection";
import { type Child, element, fill } from "./dom";
import { follow, loadTranscript, type Part, subtitleTracks } from "./extras";
import { openStage, type Stage } from "./stage";

const KEYS = [
  ["Space", "Play or pause"],
  ["← →", "Back or on by 5 s"],
  ["0 … 9", "Jump through the title"],
  ["< >", "Slower or faster"],
  ["↑ ↓", "Volume"],
  ["M", "Mute"],
  ["C", "Subtitles"],
  ["F", "Full screen"],
  ["P", "Picture in picture"],
];

const main = document.querySelector("main") ?? document.body;

if (shownCollection === undefined) openStage(main, true, describe);
else openCollection(main, shownCollection);

function describe(stage: Stage): void {
  const { rope } = stage;
  const facts = [rope.recording ? "Being recorded" : clock(rope.duration_s), day(rope.created_at)];
  // During an upgrade, an older coordinator may have answered.
  const { description = "", tags = [], recorded_on, fields = {} } = rope as Partial<Rope>;
  if (recorded_on) facts.push(`Recorded ${recorded_on}`);
  facts.push(...tags, ...Object.entries(fields).map(([name, value]) => `${name}: ${value}`));
  const about = element(
    "div",
    {},
    element("h1", {}, rope.title),
    element("p", { class: "muted" }, facts.join(" · ")),
  );
  const link = element("button", { click: () => void copyMoment(stage) }, "Copy link to this moment");
  const keys = element(
    "details",
    { class: "keys" },
    element("summary", { class: "muted" }, "Keyboard shortcuts"),
    element("ul", {}, ...KEYS.map(([key, effect]) => element("li", {}, element("kbd", {}, key), effect))),
  );
  main.append(element("div", { class: "about row spread" }, about, link), neighbours(rope));
  if (description !== "") main.append(element("p", { class: "description" }, description));
  main.append(...subtitleTracks(rope).map((track) => transcript(stage, track)), keys);

  void Promise.all([stage.chapters, stage.slides]).then(([chapters, slides]) => {
    const picture = ({ text }: Part, index: number) =>
      element("img", { src: text, alt: `Slide ${index + 1}`, loading: "lazy" });
    if (chapters.length > 0) keys.before(contents(stage, "Chapters", chapters, ({ text }) => text));
    if (slides.length > 0) keys.before(contents(stage, "Slides", slides, picture));
  });
}

async function copyMoment(stage: Stage): Promise<void> {
  const url = new URL(location.href);
  const timeS = Math.floor(stage.video.currentTime);
  url.searchParams.set("t", String(timeS));
  if (await copy(url.href)) stage.remark(`Copied a link to ${clock(timeS)}`);
  else {
    history.replaceState(null, "", url);
    stage.remark(`The address bar now has a link to ${clock(timeS)}`);
  }
}

/** A subtitle track's words to click on, which are fetched when they are first asked for. */
function transcript(stage: Stage, { label, src }: HTMLTrackElement): HTMLElement {
  const words = element("div");
  const root = element(
    "details",
    { class: "transcript" },
    element("summary", {}, `Transcript: ${label}`),
    words,
  );
  let isLoaded = false;
  root.addEventListener("toggle", () => {
    if (!root.open || isLoaded) return;
    isLoaded = true;
    void loadTranscript(stage.video, src).then((cues) => {
      isLoaded = cues.length > 0;
      const failure = element("p", { role: "alert" }, "No words could be loaded. Open it again to retry.");
      fill(words, isLoaded ? contents(stage, "Transcript", cues, ({ text }) => text) : failure);
    });
  });
  return root;
}

/** A list of parts to jump to, with the one that plays marked. */
function contents(stage: Stage, name: string, parts: Part[], label: (part: Part, index: number) => Child) {
  const buttons = parts.map((part, index) => {
    const time = element("span", { class: "muted" }, clock(part.startS));
    return element("button", { click: () => stage.seek(part.startS) }, time, label(part, index));
  });
  follow(stage.video, parts, (playing) => {
    buttons.forEach((button, index) => button.setAttribute("aria-current", String(index === playing)));
  });
  const list = element("ol", {}, ...buttons.map((button) => element("li", {}, button)));
  return element(
    "section",
    { class: `contents ${name.toLowerCase()}`, "aria-label": name },
    element("h2", {}, name),
    list,
  );
}
