import type { components } from "../../generated/api";

export type Schemas = components["schemas"];

/** A failed call, with the server's reason if it gave one. */
export class ApiError extends Error {
  constructor(
    message: string,
    /** The HTTP status, or 0 if there was no answer. */
    readonly status: number,
    readonly retryAfterS?: number,
  ) {
    super(message);
  }

  static unreachable(): ApiError {
    return new ApiError("The server cannot be reached. Check the connection and try again.", 0);
  }

  static fromAnswer(status: number, body: string, retryAfter: string | null = null): ApiError {
    const message = problemDetail(body) ?? `The server answered with status ${status}.`;
    return new ApiError(message, status, Number(retryAfter) > 0 ? Number(retryAfter) : undefined);
  }
}

/** The `detail` of a problem document. A proxy in between may answer with anything else. */
function problemDetail(body: string): string | undefined {
  try {
    const { detail } = JSON.parse(body) as Partial<Schemas["Problem"]>;
    return typeof detail === "string" ? detail : undefined;
  } catch {
    return undefined;
  }
}

export function hasStatus(error: unknown, status: number): error is ApiError {
  return error instanceof ApiError && error.status === status;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

interface Options {
  token: string | null;
  body?: unknown;
  /** Lets the call outlive the page. */
  keepalive?: boolean;
}

const TIMEOUT_MS = 30_000;

/** Calls a route under `/api/v1`, and throws an `ApiError` unless it succeeds. */
export async function call<Answer = undefined>(
  method: string,
  path: string,
  { token, body, keepalive }: Options,
): Promise<Answer> {
  const headers = new Headers();
  if (token !== null) headers.set("Authorization", `Bearer ${token}`);
  if (body !== undefined) headers.set("Content-Type", "application/json");

  let response, text;
  try {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    response = await fetch(`/api/v1${path}`, {
      method,
      headers,
      body: JSON.stringify(body),
      keepalive,
      signal,
    });
    text = await response.text();
  } catch {
    throw ApiError.unreachable();
  }
  if (!response.ok) throw ApiError.fromAnswer(response.status, text, response.headers.get("Retry-After"));
  return (text === "" ? undefined : JSON.parse(text)) as Answer;
}
