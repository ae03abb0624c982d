import { ApiError, call, hasStatus, type Schemas } from "../common/api";

export type Rope = Schemas["Rope"];

export const TITLE_CHARS_MAX = 500;
const PAGE_ITEMS = 25;

/** The calls that the library makes, with one token. */
export class Client {
  constructor(
    private readonly token: string,
    /** Called when the server does not accept the token. */
    private readonly onRejected?: () => void,
  ) {}

  list(cursor: string | null): Promise<Schemas["RopePage"]> {
    const query = new URLSearchParams({ limit: String(PAGE_ITEMS) });
    if (cursor !== null) query.set("cursor", cursor);
    return this.call("GET", `/ropes?${query.toString()}`);
  }

  change(id: string, patch: Schemas["RopePatch"]): Promise<Rope> {
    return this.call("PATCH", `/ropes/${id}`, patch);
  }

  async delete(id: string): Promise<void> {
    try {
      await this.call("DELETE", `/ropes/${id}`);
    } catch (error) {
      // Someone else deleting it first comes to the same thing.
      if (!hasStatus(error, 404)) throw error;
    }
  }

  /** Stores a file under its name. Unlike `fetch`, `XMLHttpRequest` reports the share that is sent. */
  async upload(file: File, signal: AbortSignal, onProgress: (share: number) => void): Promise<Rope> {
    signal.throwIfAborted();
    const title = file.name.replace(/\.[^.]*$/, "").trim() || file.name;
    const request = new XMLHttpRequest();
    request.open("POST", `/api/v1/ropes?${new URLSearchParams({ title }).toString()}`);
    request.setRequestHeader("Authorization", `Bearer ${this.token}`);
    request.upload.onprogress = ({ loaded, total }) => onProgress(total > 0 ? loaded / total : 1);
    signal.addEventListener("abort", () => request.abort());
    await new Promise((resolve) => {
      request.onloadend = resolve;
      request.send(file);
    });

    if (request.status === 0) {
      throw new Error("The upload broke off: the connection was lost, or the file could not be read.");
    }
    if (request.status === 401) this.onRejected?.();
    if (request.status !== 201) throw ApiError.fromAnswer(request.status, request.responseText);
    return JSON.parse(request.responseText) as Rope;
  }

  private async call<Answer>(method: string, path: string, body?: unknown): Promise<Answer> {
    try {
      return await call<Answer>(method, path, { token: this.token, body });
    } catch (error) {
      if (hasStatus(error, 401)) this.onRejected?.();
      throw error;
    }
  }
}
