import createClient from "openapi-fetch";

import type { components, paths } from "../../generated/api";
import { inPageWords } from "./words";
import { fetchOnce } from "./writes";

export type Schemas = components["schemas"];
export type Rope = Schemas["RopeStatus"];
export type Collection = Schemas["Collection"];

/** The grant or the share link by which this page was opened, after the name of its parameter. */
export const pass = [...new URLSearchParams(location.search)].find(([name]) => /^(grant|share)$/.test(name));

/** The REST API. Calls carry the login's cookie, or the pass; `answer` unwraps them. */
export const api = createClient<paths>({
  fetch: fetchOnce,
  headers: pass === undefined ? {} : { Authorization: `Bearer ${encodeURIComponent(pass[1])}` },
});

/** Has every later call carry `token`, until the page is left. */
export function holdToken(token: string): void {
  api.use({ onRequest: ({ request }) => request.headers.set("Authorization", `Bearer ${token}`) });
}

/** A failed call, with the server's reason if it gave one. */
export class ApiError extends Error {
  constructor(
    message: string,
    /** The HTTP status, or 0 if there was no answer. */
    readonly status: number,
    /** The end of the problem's `type`. */
    readonly kind?: string,
    readonly retryAfterS?: number,
    /** A refused viewer's place in the waiting line. */
    readonly line?: Schemas["LinePlace"],
  ) {
    super(message);
  }

  static unreachable(): ApiError {
    return new ApiError("The server cannot be reached. Check the connection and try again.", 0);
  }

  /** `body` is a problem document, unless a proxy in between has answered. */
  static of(status: number, body: unknown): ApiError {
    const { type, detail, retry_after_s, line } = (body ?? {}) as Partial<Schemas["Refusal"]>;
    const message =
      typeof detail === "string" ? inPageWords(detail) : `the server answered with status ${status}`;
    return new ApiError(
      sentence(message),
      status,
      type?.split(":").pop(),
      retry_after_s ?? undefined,
      line ?? undefined,
    );
  }
}

/** The server's messages are phrases. */
export function sentence(phrase: string): string {
  return phrase.charAt(0).toUpperCase() + phrase.slice(1) + (/[.?!]$/.test(phrase) ? "" : ".");
}

/** The body of a call's answer. Throws an `ApiError` unless the call succeeds. */
export async function answer<Body>(
  call: Promise<{ data?: Body; error?: unknown; response: Response }>,
): Promise<Body> {
  const { data, error, response } = await call.catch(() => Promise.reject(ApiError.unreachable()));
  if (!response.ok) throw ApiError.of(response.status, error);
  return data as Body;
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof ApiError && statuses.includes(error.status);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The options of a call whose path has an `{id}`. */
export function byId(id: string) {
  return { params: { path: { id } } };
}

/** The address of a rope's poster, subtitles or the like. `file` may end in a fragment. */
export function extraUrl(rope: Pick<Rope, "id" | "version">, file: string): string {
  const url = new URL(file, `${location.origin}/play/${rope.id}/`);
  url.searchParams.set("version", String(rope.version));
  if (pass !== undefined) url.searchParams.set(...pass);
  return url.href;
}

/** The address of the player at `path`, on a page of this page's kind and with its pass. */
export function playerUrl(path: string, collection?: string): string {
  const url = new URL(
    `/${location.pathname.startsWith("/embed/") ? "embed" : "watch"}/${path}`,
    location.origin,
  );
  if (collection !== undefined) url.searchParams.set("collection", collection);
  if (pass !== undefined) url.searchParams.set(...pass);
  return url.pathname + url.search;
}

export function hasRole(rope: Rope, role: Schemas["TrackRole"]): boolean {
  return rope.tracks.some((track) => track.role === role);
}

export function hasMedium(rope: Rope, medium: Schemas["Medium"]): boolean {
  return rope.tracks.some((track) => track.medium === medium);
}
