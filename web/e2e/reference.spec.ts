import { execFile } from "node:child_process";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";

import { expect } from "@playwright/test";

import { makeClip, makePicture } from "./clip";
import { PASSWORD, test } from "./fixtures";
import { answer, type Schemas, type Server } from "./server";

const [clip, picture, cues] = [makeClip(6), makePicture("red"), "1\n00:00:00,000 --> 00:00:01,000\nHello\n"];

/**
 * A cluster of one server cannot do these, and a disk may have got a replica since it was drained. The command is
 * right if it gets as far as that refusal.
 */
const REFUSED = /^(DELETE|POST) \/api\/v1\/cluster\/(coordinators|nodes|leader|disks\/\{id\}$)/;

/** These are steps of a browser's sign-in, or need an identity provider, which `sso.spec.ts` has. */
const WITHOUT_PROVIDER: Record<string, RegExp> = {
  "GET /api/v1/cluster/sso": /^404/,
  "PUT /api/v1/cluster/sso": /^400/,
  "GET /api/v1/sso/login": /^404/,
  "GET /api/v1/sso/callback": /^400/,
  "GET /api/v1/sso/logout": /^303/,
};

/** What a reader would put in place of each word in capitals. Each route gets things of its own to act on. */
async function wordsFor(server: Server, route: string, number: number): Promise<Record<string, string>> {
  const made = async (path: string, body?: object) =>
    (await answer<{ id: string }>(server.request("POST", path, body))).id;
  const kind = /\/([\w-]+)\/\{(?:id|name)\}/.exec(route)?.[1] ?? "";
  const [USER, group] = [`user${number}`, `group${number}`];
  const words = {
    USER,
    NAME: `new${number}`,
    PASSWORD,
    NEW_PASSWORD: PASSWORD,
    SUFFIX: ".en.srt",
    TRACK: "3",
    PATH: join(server.data, `new${number}`),
  };
  if (/users|members|access$/.test(route)) await made("/users", { name: USER });
  if (kind === "groups") await made("/groups", { name: group });
  const COLLECTION = await made("/collections", {
    name: String(number),
    kind: /order|\{rope\}/.test(route) ? "playlist" : "folder",
  });
  const needsRope = /ropes|play|sessions|order|oembed/.test(route);
  const rope = needsRope
    ? await answer<Schemas["RopeStatus"]>(
        server.request(
          "POST",
          `/ropes?keep_original=true&images=${String(/play|tracks/.test(route))}`,
          new Blob([route.endsWith("ladder") ? makeClip(1, 200_000, "", { filter: "scale=-2:720" }) : clip]),
        ),
      )
    : undefined;
  const ROPE = rope?.id ?? "";
  if (route.includes("sidecars"))
    await answer(server.request("PUT", `/ropes/${ROPE}/sidecars/.en.srt`, new Blob([cues])));
  if (route.endsWith("oembed")) await answer(server.request("PATCH", `/ropes/${ROPE}`, { public: true }));
  const URL = route.endsWith("oembed") ? `${server.url}/watch/${ROPE}` : `${server.url}/healthz`;
  const ids: Record<string, () => Promise<string> | string> = {
    ropes: () => ROPE,
    play: () => ROPE,
    collections: () => COLLECTION,
    trash: () => made(`/collections/${COLLECTION}/trash`),
    tokens: () => made("/tokens", { name: "t" }),
    "signing-keys": () => made("/signing-keys", { name: "k" }),
    webhooks: () => made("/webhooks", { url: URL }),
    channels: () => made("/channels", { name: "c" }),
    sessions: () => made("/sessions", { rope: ROPE }),
    recordings: () => made("/recordings", { max_bitrate_bps: 100_000 }),
    disks: async () => {
      const id = await made("/cluster/disks", { path: words.PATH });
      if (route.startsWith("DELETE")) await made(`/cluster/disks/${id}/drain`);
      return id;
    },
    nodes: async () => (await server.cluster()).nodes[0]?.id ?? "",
    coordinators: async () => (await server.cluster()).coordinators[0]?.id ?? "",
    uploads: () =>
      start(server, "/uploads", { "Tus-Resumable": "1.0.0", "Upload-Length": String(clip.length) }),
    jobs: () => start(server, "/ropes?ladder=54", { Prefer: "respond-async" }, clip),
  };
  const ID = (await ids[kind]?.()) ?? "";
  const SHARE = route.endsWith("{share}") ? await made(`/${kind}/${ID}/shares`, {}) : "";
  let EVENT = "";
  if (route.includes("{event}")) {
    await made(`/collections/${COLLECTION}/trash`);
    const log = () =>
      answer<Schemas["WebhookDeliveryPage"]>(server.request("GET", `/webhooks/${ID}/deliveries`));
    await expect.poll(async () => (EVENT = (await log()).items[0]?.event.id ?? "")).not.toBe("");
  }
  const NAME = { users: USER, groups: group }[kind] ?? (route.endsWith("/login") ? "admin" : words.NAME);
  return { ...words, ID, ROPE, COLLECTION, SHARE, NAME, URL, EVENT, SHA256: rope?.original?.sha256 ?? "" };
}

async function start(
  server: Server,
  path: string,
  headers: Record<string, string>,
  body?: typeof clip,
): Promise<string> {
  const request = { method: "POST", headers: { ...headers, Authorization: `Bearer ${server.token}` }, body };
  return (await answer<{ id: string }>(fetch(`${server.url}/api/v1${path}`, request))).id;
}

test("every route has a command, which works as it is shown", async ({ page, server }, info) => {
  info.setTimeout(300_000);
  await answer(server.request("PATCH", "/users/admin", { password: PASSWORD }));
  const { paths } = await answer<{ paths: Record<string, object> }>(server.request("GET", "/openapi.json"));
  await page.goto(`${server.url}/reference`);
  await expect(page.locator(".routes pre")).toHaveCount(Object.values(paths).flatMap(Object.keys).length);
  const shown = await page
    .locator(".routes > details")
    .evaluateAll((all) =>
      all.map((entry) =>
        [".badge", "code", "pre"].map((part) => entry.querySelector(part)?.textContent ?? ""),
      ),
    );

  for (const [number, [method = "", path = "", command = ""]] of shown.entries()) {
    const route = `${method} ${path}`;
    const words = await wordsFor(server, route, number);
    await writeFile(
      info.outputPath("FILE"),
      /poster|slides/.test(path) ? picture : /subtitles|sidecars/.test(path) ? cues : clip,
    );
    const filled = command.replace(/\b[A-Z][A-Z_0-9]+\b/g, (word) => words[word] ?? word);
    const options = { cwd: info.outputPath(), env: { PATH: process.env.PATH, ROPEWALK_TOKEN: server.token } };
    const { stdout } = await promisify(execFile)(
      "sh",
      ["-c", `${filled} -sS --noproxy '*' -w '\\n%{http_code}'`],
      options,
    );
    // On a terminal, curl refuses to print a binary answer.
    expect.soft(stdout, route).not.toContain("\0");
    expect
      .soft(stdout.slice(-3), `${route}: ${stdout.slice(0, 300)}`)
      .toMatch(WITHOUT_PROVIDER[route] ?? (REFUSED.test(route) ? /^(2..|409)/ : /^2/));
    if (route.endsWith("nodes/{id}/drain"))
      await server.request("DELETE", `/cluster/nodes/${words.ID ?? ""}/drain`);
    if (route === "PATCH /api/v1/ropes/{id}") expect(stdout).toContain('"public":false');
  }
});

test("routes are found by the words that people use", async ({ page, server }) => {
  await page.goto(`${server.url}/reference`);
  for (const [word, path] of Object.entries({
    download: "/play/{id}.mp4",
    trim: "/edits",
    thumbnail: "/poster",
  })) {
    await page.getByLabel("Search routes").fill(word);
    await expect.poll(() => page.locator(".routes > details").count()).toBeLessThan(5);
    await expect(page.locator(".routes summary code").filter({ hasText: path })).toBeVisible();
  }
  await page.locator(".routes summary").first().click();
  await expect(page.getByRole("heading", { name: "Answers" })).toBeVisible();
});
