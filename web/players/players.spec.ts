// Four kinds of title in every player, judged by a recording of the screen and the sound card.

import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";

import { test as base, expect } from "@playwright/test";

import { answer, type Schemas, Server } from "../e2e/server";
import { type Browser, BROWSERS } from "./browsers";
import { Desktop } from "./desktop";
import { type Clip, makeClip, marksIn } from "./marks";

type Rope = Schemas["Rope"];

/** Viewers notice sound that is 125 ms late (ITU-R BT.1359), and the recording has a frame every 50 ms. */
const SYNC_S = 0.175;
/** Every title lasts so long, and has its marks at 1.6 s and 3.4 s. */
const DURATION_S = 4.4;
const BETWEEN_MARKS_S = 2.2;
const VIDEO = 'document.querySelector("video")';
const CODECS = {
  "H.264": "avc1.64001f",
  HEVC: "hvc1.1.6.L93.B0",
  VP9: "vp09.00.10.08",
  AV1: "av01.0.04M.08",
  AAC: "mp4a.40.2",
  MP3: "mp4a.6B",
  Opus: "opus",
  FLAC: "flac",
  "AC-3": "ac-3",
  "E-AC-3": "ec-3",
};

const test = base.extend<{ desktop: Desktop; server: Server }>({
  // eslint-disable-next-line no-empty-pattern
  desktop: async ({}, use) => {
    const desktop = new Desktop();
    await desktop
      .open()
      .then(() => use(desktop))
      .finally(() => desktop.close());
  },
  server: async ({ desktop }, use) => {
    const server = new Server(join(desktop.folder, "data"), []);
    await server
      .start()
      .then(() => use(server))
      .finally(() => server.kill());
  },
});

/** The ids of the four titles, by their kinds. */
async function makeTitles(
  desktop: Desktop,
  server: Server,
  upload: (file: Buffer<ArrayBuffer>) => Promise<Rope>,
) {
  async function add(clip: Clip): Promise<string> {
    const { id } = await upload(makeClip(desktop.folder, clip));
    return (await answer<Rope>(server.request("PATCH", `/ropes/${id}`, { public: true }))).id;
  }
  const edit = async (id: string, body: object) =>
    (await answer<Rope>(server.request("POST", `/ropes/${id}/edits`, body))).id;
  const plain = { durationS: DURATION_S, marksS: [1.6, 3.4] };
  const rotated = await add({ ...plain, size: "180x320", isTurned: true });
  const long = await add({ durationS: 5.8, marksS: [1.6, 2.7, 4.8] });
  const unlike = await add({
    durationS: 2,
    marksS: [1],
    size: "180x240",
    framesPerS: 30,
    options: "-ar 44100 -ac 2",
  });
  const titles = {
    plain: await add(plain),
    rotated,
    "exact cut": await edit(long, { op: "delete", start_s: 2.28, end_s: 3.68, exact: true }),
    join: await edit(await add({ durationS: 2.4, marksS: [1.6] }), { op: "concat", with: { rope: unlike } }),
  };
  const tracks = async () => (await answer<Rope>(server.request("GET", `/ropes/${rotated}`))).tracks;
  await expect
    .poll(async () => (await tracks()).some((it) => typeof it.rendition_of === "number"))
    .toBe(true);
  return Object.entries(titles);
}

function expectMarks(recording: string, count: number, what: string): void {
  const marks = marksIn(recording);
  console.log(what, marks.map((it) => `${Math.round(it.soundLateS * 1000)} ms`).join(", "));
  expect.soft(marks, what).toHaveLength(count);
  for (const { soundLateS, shape, isUpright } of marks) {
    expect.soft(Math.abs(soundLateS), `${what}: sync`).toBeLessThan(SYNC_S);
    expect.soft(Math.abs(shape - 1), `${what}: shape`).toBeLessThan(0.12);
    expect.soft(isUpright, `${what}: upright`).toBe(true);
  }
}

/** Hands the console's Upload button a file. */
async function uploadWith(browser: Browser, server: Server, file: Buffer): Promise<Rope> {
  const count = (await server.ropes()).length;
  const input = 'document.querySelector("input[type=file][multiple]")';
  await expect.poll(() => browser.evaluate(`${input} !== null`)).toBe(true);
  await browser.evaluate(`(() => {
    const [chosen, bytes] = [new DataTransfer(), Uint8Array.from(atob("${file.toString("base64")}"), (it) => it.charCodeAt(0))];
    chosen.items.add(new File([bytes], "clip ${count}.mp4"));
    Object.assign(${input}, { files: chosen.files }).dispatchEvent(new Event("change", { bubbles: true }));
  })()`);
  await expect.poll(() => server.ropes()).toHaveLength(count + 1);
  const [newest] = await server.ropes();
  if (!newest) throw new Error("the title has gone");
  return newest;
}

/** Plays to the end, seeks back between the marks, and plays to the end again. */
async function watch(browser: Browser): Promise<void> {
  const until = (condition: string) =>
    expect.poll(() => browser.evaluate(condition), { intervals: [100] }).toBe(true);
  const shown = (selector: string) =>
    `[...document.querySelectorAll("${selector}")].find((it) => it.offsetWidth)`;
  // Where a browser lets a page play only without sound, the player offers to turn it on.
  const button = `(${VIDEO}.paused ? ${shown("button[aria-label=Play], media-play-button")} : ${shown(".unmute")})`;
  async function pressPlayUnlessEnded(): Promise<boolean> {
    const next = await browser.evaluate(`${VIDEO}.ended || ${button}?.getBoundingClientRect().toJSON()`);
    if (next === null || next === true) return next === true;
    const { x, y, width, height } = next as DOMRect;
    await browser.click(Math.round(x + width / 2), Math.round(y + height / 2));
    return false;
  }
  const play = () => expect.poll(pressPlayUnlessEnded, { intervals: [400] }).toBe(true);
  await until(`${VIDEO}?.readyState > 2`);
  await play();
  expect.soft(await browser.evaluate(`${VIDEO}.duration`)).toBeCloseTo(DURATION_S, 0);
  await browser.evaluate(`${VIDEO}.currentTime = ${BETWEEN_MARKS_S}`);
  await until(`!${VIDEO}.ended`);
  await play();
}

for (const [name, launch] of Object.entries(BROWSERS)) {
  test(`${name} uploads, plays, seeks and reaches the end`, async ({ desktop, server }) => {
    const site = createServer(({ url = "" }, response) => {
      response.setHeader("Content-Type", "text/html");
      response.end(`<video src="${server.url}/play${url}.mp4" style="width:480px;height:320px"></video>
        <button aria-label="Play" onclick='${VIDEO}.play()'>Play</button>`);
    }).unref();
    await once(site.listen(0, "127.0.0.1"), "listening");
    const browser = await launch(desktop);
    try {
      const login = JSON.stringify({ name: "admin", password: "correct horse" });
      await answer(server.request("PATCH", "/users/admin", { password: "correct horse" }));
      await browser.open(server.url);
      await browser.evaluate(
        `fetch("/api/v1/login", { method: "POST", body: '${login}', headers: { "Content-Type": "application/json" } }).then(() => null)`,
      );
      await browser.open(server.url);
      const lacking = `Object.entries(${JSON.stringify(CODECS)}).filter(([, it]) => !MediaSource.isTypeSupported('video/mp4; codecs="' + it + '"')).map(([it]) => it)`;
      console.log(`${name} can't decode in segments:`, await browser.evaluate(lacking));
      for (const [kind, id] of await makeTitles(desktop, server, (file) =>
        uploadWith(browser, server, file),
      )) {
        const pages = {
          MP4: `http://127.0.0.1:${(site.address() as AddressInfo).port}/${id}`,
          "our player": `${server.url}/watch/${id}`,
        };
        for (const [form, url] of Object.entries(pages)) {
          const recording = await desktop.record(() => browser.open(url).then(() => watch(browser)));
          expectMarks(recording, 3, `${name}, ${kind}, ${form}`);
        }
      }
    } finally {
      site.close().closeAllConnections();
      await browser.close();
    }
  });
}

const PROGRAMS: Record<string, [string, string]> = {
  VLC: ["vlc", "--intf dummy --no-osd --vout xcb_x11 --aout pulse --play-and-exit "],
  mpv: ["mpv", "--no-config --no-osc --vo=x11 --ao=pulse "],
  GStreamer: ["gst-launch-1.0", "playbin audio-sink=pulsesink uri="],
};

for (const [name, [program, options]] of Object.entries(PROGRAMS)) {
  test(`${name} plays MP4 and HLS to the end`, async ({ desktop, server }) => {
    for (const [kind, id] of await makeTitles(desktop, server, (file) =>
      server.upload(file, "Clip", "public"),
    )) {
      for (const ending of ["mp4", "m3u8"]) {
        // GStreamer leaves turning a picture to the application.
        const turning =
          name === "GStreamer"
            ? ["video-sink=videoflip video-direction=auto ! videoconvert ! ximagesink"]
            : [];
        const words = [...`${options}${server.url}/play/${id}.${ending}`.split(" "), ...turning];
        const recording = await desktop.record(async () => {
          expect.soft((await once(desktop.start(program, words), "exit"))[0]).toBe(0);
        });
        expectMarks(recording, 2, `${name}, ${kind}, ${ending}`);
      }
    }
  });
}
