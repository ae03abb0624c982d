// Other people's players, on a page of another origin.

import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { resolve } from "node:path";

import type { Locator, Page } from "@playwright/test";
import type Hls from "hls.js";
import type shaka from "shaka-player";

declare global {
  interface Window {
    Hls: typeof Hls;
    hls: Hls;
    shaka: typeof shaka;
    shakaPlayer: shaka.Player;
  }
}

const MODULES = resolve(import.meta.dirname, "../node_modules");

/** Opens a page that holds nothing but a `<video>`. */
export async function embed(page: Page, src?: string): Promise<Locator> {
  const site = createServer((_request, response) => {
    response.setHeader("Content-Type", "text/html");
    // With `crossorigin` the picture can be read, if the server's CORS headers are right.
    response.end(`<video ${src === undefined ? "" : `src="${src}"`} autoplay muted crossorigin></video>`);
  });
  await once(site.listen(0, "127.0.0.1"), "listening");
  try {
    await page.goto(`http://127.0.0.1:${(site.address() as AddressInfo).port}`);
  } finally {
    site.close().closeAllConnections();
  }
  return page.locator("video");
}

/** Plays `url` with hls.js, which is then `window.hls`. A fatal error fails the test. */
export async function playWithHlsJs(page: Page, url: string): Promise<Locator> {
  const video = await embed(page);
  await page.addScriptTag({ path: `${MODULES}/hls.js/dist/hls.min.js` });
  await video.evaluate((video: HTMLVideoElement, url) => {
    const hls = (window.hls = new window.Hls());
    hls.on(window.Hls.Events.ERROR, (_event, { fatal, details, error }) => {
      if (fatal) reportError(new Error(`hls.js: ${details}: ${error.message}`));
    });
    hls.loadSource(url);
    hls.attachMedia(video);
  }, url);
  return video;
}

/** Plays `url` with Shaka Player, which is then `window.shakaPlayer`. An error fails the test. */
export async function playWithShaka(page: Page, url: string): Promise<Locator> {
  const video = await embed(page);
  await page.addScriptTag({ path: `${MODULES}/shaka-player/dist/shaka-player.compiled.js` });
  await video.evaluate(async (video: HTMLVideoElement, url) => {
    const player = (window.shakaPlayer = new window.shaka.Player());
    const describe = (error: unknown) => new Error(`Shaka Player: ${JSON.stringify(error)}`);
    player.addEventListener("error", (event) => {
      reportError(describe((event as CustomEvent<unknown>).detail));
    });
    await player.attach(video);
    await player.load(url).catch((error: unknown) => Promise.reject(describe(error)));
  }, url);
  return video;
}

/** Every way to play a rope in a browser, each with the ending of its `/play` URL. */
export const PLAYERS = [
  { name: "a video element", ending: "mp4", play: embed },
  { name: "hls.js", ending: "m3u8", play: playWithHlsJs },
  { name: "Shaka Player with HLS", ending: "m3u8", play: playWithShaka },
  { name: "Shaka Player with DASH", ending: "mpd", play: playWithShaka },
] as const;
