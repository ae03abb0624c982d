// A course site in front of Ropewalk. docs/guides/sites.md shows how to run it.
//
// It believes the student's name in the address, so it listens only on this machine. A real site takes the name from
// its own login.

import { randomUUID } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

import { SignJWT } from "jose";
import { Webhook } from "standardwebhooks";

/** @typedef {import("../generated/api").components["schemas"]} Schemas */
/** @typedef {import("node:http").IncomingMessage} Request */
/** @typedef {{ status?: number, type?: string, body?: string | Buffer }} Answer */

/** @param {string} name */
function setting(name) {
  const value = process.env[name];
  if (!value) throw new Error(`set ${name}`);
  return value;
}

const [ropewalk, token, course] = [
  setting("ROPEWALK_URL"),
  setting("SITE_TOKEN"),
  setting("SITE_COLLECTION"),
];
const [keyId, key] = [setting("SITE_KEY_ID"), new TextEncoder().encode(setting("SITE_KEY_SECRET"))];
const webhook = new Webhook(setting("SITE_WEBHOOK_SECRET"));
const site = new URL(setting("SITE_URL"));

const FILES = new Map([
  ["/", new URL("index.html", import.meta.url)],
  ["/page.js", new URL("page.js", import.meta.url)],
  ["/player.js", new URL(import.meta.resolve("player.js/dist/player-0.1.0.js"))],
  ["/tus.js", new URL("../node_modules/tus-js-client/dist/tus.min.js", import.meta.url)],
]);

/** The lessons that are ready, by id. An event that comes twice changes nothing. @type {Map<string, string>} */
const lessons = new Map();

/** Signing is all that it takes: Ropewalk is not called. @type {(viewer: string, claims: object) => Promise<string>} */
const grant = (viewer, claims) =>
  new SignJWT({ ...claims })
    .setProtectedHeader({ alg: "HS256", kid: keyId })
    .setSubject(viewer)
    .setExpirationTime("3h")
    .sign(key);

/** @type {(body: unknown) => Answer} */
const json = (body) => ({ type: "application/json", body: JSON.stringify(body) });

/** @type {(request: Request) => Promise<Answer>} */
async function hear(request) {
  if (!(Number(request.headers["content-length"]) < 100_000)) return { status: 413 };
  const headers = /** @type {Record<string, string>} */ (request.headers);
  const { type, data } = /** @type {Schemas["Event"]} */ (webhook.verify(await text(request), headers));
  if (type === "rope.deleted" || type === "rope.trashed") lessons.delete(String(data.id));
  else if (data.collection === course) lessons.set(String(data.id), String(data.title));
  return { status: 204 };
}

/** @type {(lesson: string, student: string) => Promise<Answer>} */
async function progress(lesson, student) {
  const url = `${ropewalk}/api/v1/ropes/${lesson}/viewing?viewer=${encodeURIComponent(student)}`;
  const response = await fetch(url, { headers: { Authorization: `Bearer ${token}` } });
  if (!response.ok) throw new Error(`Ropewalk answered ${response.status}`);
  const { viewers } = /** @type {Schemas["Viewing"]} */ (
    await /** @type {Promise<unknown>} */ (response.json())
  );
  return json(viewers.find(({ kind }) => kind === "grant") ?? null);
}

/** @type {(request: Request) => Promise<Answer>} */
async function answer(request) {
  const { pathname: path, searchParams: query } = new URL(request.url ?? "/", site);
  const [file, student, lesson] = [
    FILES.get(path),
    query.get("student") ?? "student-1",
    query.get("lesson") ?? "",
  ];
  if (file) return { type: path === "/" ? "text/html" : "text/javascript", body: await readFile(file) };
  if (path === "/webhook") return hear(request);
  if (path === "/lessons") return json([...lessons]);
  if (path === "/upload") {
    // One grant sends one file, so `jti` makes each a different one.
    const claims = { upload_to: course, max_bytes: 2e9, jti: randomUUID() };
    return json({ endpoint: `${ropewalk}/api/v1/uploads`, grant: await grant("teacher", claims) });
  }
  if (!lessons.has(lesson)) return { status: 404 };
  if (path === "/progress") return progress(lesson, student);
  if (path !== "/frame") return { status: 404 };
  return json(
    `${ropewalk}/embed/${lesson}?grant=${await grant(student, { rope: lesson, sites: [site.origin] })}`,
  );
}

createServer((request, response) => {
  /** @type {(error: unknown) => Answer} */
  const refuse = (error) => ({ status: 400, body: String(error) });
  void answer(request)
    .catch(refuse)
    .then(({ status = 200, type = "text/plain", body }) => {
      response.writeHead(status, { "Content-Type": `${type}; charset=utf-8` }).end(body);
    });
}).listen(Number(site.port), "127.0.0.1", () => console.log(`The example site is at ${site.href}`));
