// A channel's permanent page: it plays whatever is on, or says that nothing is.

import { answer, api, byId, hasStatus, type Schemas } from "../common/api";
import { element, fill } from "./dom";
import * as notices from "./notices";
import { openStage, type Stage } from "./stage";

const ASK_MS = 3000;
const ANSWER_MS_MAX = 10_000;

const main = document.querySelector("main") ?? document.body;
const screen = element("div");
const heading = element("h1", {}, "Live");
const state = element("p", { class: "muted", role: "status" });
fill(main, screen, element("div", { class: "about" }, heading, state));

/** What the screen shows: a rope's id, or the kind of notice. */
let shown: string | undefined;
let stage: Stage | undefined;

function cover(kind: string, notice: HTMLElement): void {
  if (shown !== kind) fill(screen, element("div", { class: "stage" }, notice));
  shown = kind;
}

function show({ name, rope }: Schemas["OnAir"]): void {
  heading.textContent = name;
  if (!stage) {
    document.title = `${name} · Ropewalk`;
    if (rope === null) cover("nothing", notices.nothingOn());
    else if (rope !== shown)
      openStage(
        screen,
        true,
        (opened) => (stage = opened),
        () => (shown = undefined),
        (shown = rope),
      );
    return;
  }
  // A stage lasts as long as its page. Whoever is behind may watch to the end first.
  if (rope !== shown && stage.video.ended) location.reload();
  const words =
    rope === shown
      ? stage.rope.title
      : rope === null
        ? "This recording has ended."
        : "A new recording has begun. ";
  if (state.firstChild?.textContent === words) return;
  fill(state, words, rope !== shown && rope !== null && element("a", { href: location.href }, "Watch it"));
}

async function ask(): Promise<void> {
  const options = {
    ...byId(location.pathname.split("/")[2] ?? ""),
    signal: AbortSignal.timeout(ANSWER_MS_MAX),
  };
  try {
    show(await answer(api.GET("/api/v1/channels/{id}/live", options)));
  } catch (error) {
    // The player reports its own troubles.
    if (!stage)
      cover(
        "failure",
        notices.failure(error, () => location.reload(), "channel"),
      );
    if (hasStatus(error, 400, 401, 403, 404)) return;
  }
  setTimeout(() => void ask(), ASK_MS);
}

cover("opening", notices.opening());
void ask();
