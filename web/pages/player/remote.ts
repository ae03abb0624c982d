// Lets the page around the frame steer the player, by the player.js protocol.
//
// Only that page is heard and told. The server decides which sites may be around the frame.

import { messageOf } from "../common/api";
import type { Stage } from "./stage";

const CONTEXT = "player.js";
const VERSION = "0.0.11";
const EVENTS = ["ready", "play", "pause", "ended", "timeupdate", "progress", "seeked", "error"];
const LISTENERS_MAX = 200;

/** The library knows a frame by the address that it was given. */
const src = location.href;
/** The ids that the page has given its listeners, for each event. */
const listeners = new Map<string, Set<unknown>>(EVENTS.map((event) => [event, new Set()]));
let stage: Stage | undefined;
let failure: { code: number; msg: string } | undefined;

const within = (value: unknown, most: number) =>
  Number.isFinite(Number(value)) ? Math.min(Math.max(Number(value), 0), most) : undefined;
const durationS = ({ video, rope }: Stage) =>
  Number.isFinite(video.duration) ? video.duration : rope.duration_s;

/** What a method whose name starts with `get` returns is its answer. */
const METHODS = new Map<string, (stage: Stage, value: unknown) => unknown>([
  ["play", (stage) => stage.setPlaying(true)],
  ["pause", (stage) => stage.setPlaying(false)],
  ["getPaused", ({ video }) => video.paused],
  ["mute", ({ video }) => (video.muted = true)],
  ["unmute", ({ video }) => (video.muted = false)],
  ["getMuted", ({ video }) => video.muted],
  ["setVolume", ({ video }, value) => (video.volume = (within(value, 100) ?? 100 * video.volume) / 100)],
  ["getVolume", ({ video }) => Math.round(100 * video.volume)],
  ["getDuration", durationS],
  ["setCurrentTime", (stage, value) => stage.seek(within(value, durationS(stage)) ?? stage.timeS)],
  ["getCurrentTime", (stage) => stage.timeS],
  ["setLoop", ({ video }, value) => (video.loop = Boolean(value))],
  ["getLoop", ({ video }) => video.loop],
]);

function post(event: string, value: unknown, listener?: unknown): void {
  parent.postMessage(JSON.stringify({ context: CONTEXT, version: VERSION, event, value, listener }), "*");
}

function emit(event: string, value?: unknown): void {
  for (const listener of listeners.get(event) ?? []) post(event, value, listener);
}

function readiness(): unknown {
  return { src, events: EVENTS, methods: [...METHODS.keys(), "addEventListener", "removeEventListener"] };
}

function obey(message: unknown): void {
  const { context, method, value, listener } = Object(message) as Record<string, unknown>;
  if (context !== CONTEXT || typeof method !== "string") return;
  const known = listeners.get(String(value));
  if (method === "addEventListener") {
    if (value === "ready") {
      if (stage ?? failure) post("ready", readiness(), listener);
    } else if (known && known.size < LISTENERS_MAX) known.add(listener);
    if (value === "error" && failure) post("error", failure, listener);
  } else if (method === "removeEventListener") {
    if (listener === undefined) known?.clear();
    else known?.delete(listener);
  } else if (!METHODS.has(method)) emit("error", { code: 3, msg: `${method} is not supported` });
  else if (stage) {
    const result = METHODS.get(method)?.(stage, value);
    if (method.startsWith("get")) post(method, result, listener);
  }
}

export function listenToParent(): void {
  addEventListener("message", ({ source, data }: MessageEvent<unknown>) => {
    if (source !== parent || parent === self) return;
    let message = data;
    try {
      if (typeof data === "string") message = JSON.parse(data);
    } catch {
      // Other scripts on the page talk to frames too.
      return;
    }
    obey(message);
  });
}

/** The library sends nothing until it hears `ready`, so even a title that cannot be opened says that first. */
export function tellFailure(error: unknown): void {
  if (!(stage ?? failure)) post("ready", readiness());
  failure = { code: 5, msg: messageOf(error) };
  emit("error", failure);
}

export function tellReady(ready: Stage): void {
  [stage, failure] = [ready, undefined];
  const { video } = ready;
  const time = () => ({ seconds: video.currentTime, duration: durationS(ready) });
  ready.onFailure = tellFailure;
  video.addEventListener("playing", () => (failure = undefined));
  for (const event of ["play", "pause", "ended"]) video.addEventListener(event, () => emit(event));
  for (const event of ["timeupdate", "seeked"]) video.addEventListener(event, () => emit(event, time()));
  video.addEventListener("progress", () => {
    const seconds = video.buffered.length > 0 ? video.buffered.end(video.buffered.length - 1) : 0;
    emit("progress", {
      seconds,
      duration: durationS(ready),
      percent: (100 * seconds) / (durationS(ready) || 1),
    });
  });
  post("ready", readiness());
}
