// Resumable uploads by the real tus-js-client, in a page of another origin.

import { execFileSync } from "node:child_process";
import { resolve } from "node:path";

import { expect, type Page } from "@playwright/test";
import type * as tus from "tus-js-client";

import { test } from "./fixtures";
import { embed } from "./players";
import type { Server } from "./server";

const CLIENT = resolve(import.meta.dirname, "../node_modules/tus-js-client/dist/tus.js");
const PART_BYTES = 10_000;

interface Outcome {
  url: string;
  /** The offset after each part that the server took. */
  offsets: number[];
  rope?: string | undefined;
  refusal?: string | undefined;
}

function matroska(): number[] {
  const words =
    "-v error -f lavfi -i testsrc2=s=160x90:r=25:d=3 -c:v libx264 -preset ultrafast -f matroska -";
  return [...execFileSync("ffmpeg", words.split(" "))];
}

/** Sends a file, going on with any earlier upload of it, and stops or gives up after two parts if told to. */
async function send(
  page: Page,
  server: Server,
  bytes: number[],
  stop?: "pause" | "terminate",
): Promise<Outcome> {
  await page.addScriptTag({ path: CLIENT });
  const given = {
    bytes,
    stop,
    endpoint: `${server.url}/api/v1/uploads`,
    token: server.token,
    size: PART_BYTES,
  };
  return page.evaluate(async ({ bytes, stop, endpoint, token, size }) => {
    const { Upload } = (window as unknown as { tus: typeof tus }).tus;
    const file = new File([new Uint8Array(bytes)], "Día 1.mkv", { lastModified: 0 });
    const upload = new Upload(file, {
      endpoint,
      chunkSize: size,
      headers: { Authorization: `Bearer ${token}` },
      metadata: { filename: file.name, filetype: file.type, public: "true" },
    });
    const [earlier] = await upload.findPreviousUploads();
    if (earlier) upload.resumeFromPreviousUpload(earlier);
    return new Promise<Outcome>((settle) => {
      const offsets: number[] = [];
      const end = (more: Partial<Outcome> = {}) => {
        settle({ url: upload.url ?? "", offsets, ...more });
      };
      upload.options.onChunkComplete = (_size, offset) => {
        if (offsets.push(offset) === 2 && stop) {
          void upload.abort(stop === "terminate").then(() => {
            end();
          });
        }
      };
      upload.options.onSuccess = ({ lastResponse }) => {
        end({ rope: lastResponse.getHeader("Ropewalk-Rope") });
      };
      upload.options.onError = (error) => {
        end({ refusal: error.message });
      };
      upload.start();
    });
  }, given);
}

test("a new client goes on with a paused upload, which ends as a rope", async ({ page, server }) => {
  const file = matroska();
  await embed(page);
  const first = await send(page, server, file, "pause");
  const second = await send(page, server, file);

  expect(second.url).toBe(first.url);
  expect(second.offsets[0]).toBe(3 * PART_BYTES);
  expect(second.offsets.at(-1)).toBe(file.length);
  expect(await server.ropes()).toMatchObject([
    { id: second.rope, title: "Día 1", public: true, duration_s: 3 },
  ]);
});

test("a terminated upload is gone", async ({ page, server }) => {
  await embed(page);
  const { url, offsets } = await send(page, server, matroska(), "terminate");
  expect(offsets).toEqual([PART_BYTES, 2 * PART_BYTES]);
  expect((await server.request("GET", url.slice(url.indexOf("/uploads/")))).status).toBe(404);
});

test("a file that is no video fails with the server's reason", async ({ page, server }) => {
  await embed(page);
  const { refusal } = await send(page, server, [...Buffer.from("Dear reader,\n".repeat(1000))]);
  expect(refusal).toContain("not video or audio");
  expect(await server.ropes()).toEqual([]);
});
