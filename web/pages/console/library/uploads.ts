// Uploads go on while the user moves about the console, and are taken up again after a reload.

import { createStore, del, set, values } from "idb-keyval";
import { type DetailedError, Upload as Transfer } from "tus-js-client";

import { answer, api, ApiError, byId, hasStatus, messageOf, type Rope, type Schemas } from "../../common/api";
import { refresh } from "../queries";
import { Store } from "../ui/store";
import { toast } from "../ui/toasts";

/** What outlives the page. */
interface Saved {
  /** Tells the file, and its user, from any other. */
  key: string;
  user: string;
  name: string;
  sizeBytes: number;
  /** The server's id of the upload, and later of its job. */
  id?: string;
  /** Whether the server has every byte. */
  sent: boolean;
  file?: File;
  filing?: Filing;
  /** Why the server has refused it. */
  refusal?: string;
}

/** Where an upload goes, as tus metadata. */
export type Filing = Partial<Record<"collection" | "replaces" | "keep_original", string>>;

export interface Upload extends Saved {
  state: "queued" | "sending" | "working" | "needs-file" | "failed";
  sentBytes: number;
  job?: Schemas["Job"];
  error?: string;
  /** Whether its last request failed, and is to be sent again. */
  retrying?: boolean;
  /** Whether the browser has stored the file, so that a reload loses nothing. */
  kept?: boolean;
}

const ENDPOINT = "/api/v1/uploads";
const AT_ONCE = 2;
/** Proxies bound a request's size, and a part that is answered is safe. */
const PART_BYTES = 32 << 20;
/** The browser stores a copy of a file that is kept. A larger one has to be chosen again after a reload. */
const KEPT_BYTES_MAX = 256 << 20;
const RETRY_DELAYS_MS = [0, 1000, 2000, 4000, 8000, ...Array<number>(20).fill(15_000)];

export const uploads = new Store<Upload[]>([]);
const stops = new Map<string, () => void>();
const releases = new Map<string, () => void>();
const database = createStore("ropewalk", "uploads");
// Storage may be blocked or full. An upload then lasts as long as the page.
const ignore = () => undefined;

const find = (key: string) => uploads.get().find((upload) => upload.key === key);

function update(key: string, change: Partial<Upload>): void {
  uploads.set(uploads.get().map((upload) => (upload.key === key ? { ...upload, ...change } : upload)));
}

function save(key: string): void {
  const upload = find(key);
  if (upload === undefined) return;
  const { user, name, sizeBytes, id, sent, filing, refusal } = upload;
  const saved: Saved = { key, user, name, sizeBytes, id, sent, filing, refusal };
  const file = sent || sizeBytes > KEPT_BYTES_MAX ? undefined : upload.file;
  set(key, { ...saved, file }, database)
    .then(() => update(key, { kept: file !== undefined }))
    .catch(() => set(key, saved, database))
    .catch(ignore);
}

/** Lists an upload, and tells other tabs to leave it alone. */
function take(upload: Upload): void {
  uploads.set([...uploads.get(), upload]);
  const released = new Promise<void>((resolve) => releases.set(upload.key, resolve));
  void locks?.request(upload.key, () => released);
}

/** Takes an upload off this page. What is saved of it stays. */
function setAside(key: string): void {
  stops.get(key)?.();
  releases.get(key)?.();
  releases.delete(key);
  uploads.set(uploads.get().filter((upload) => upload.key !== key));
}

function forget(key: string): void {
  setAside(key);
  del(key, database).catch(ignore);
  advance();
}

/** Lists something that could not even be queued. */
export function addFailure(user: string, name: string, error: string): void {
  const key = JSON.stringify([user, name]);
  if (!find(key)) take({ key, user, name, sizeBytes: 0, sent: false, state: "failed", sentBytes: 0 });
  reject(key, error);
}

/** Goes on with an upload whose file the browser has not kept, if `file` is that file. */
export function resume({ key, user, filing = {}, name, sizeBytes }: Upload, file: File): void {
  if (file.name === name && file.size === sizeBytes) addFiles(user, [file], filing);
  else update(key, { error: "That is another file." });
}

/** Uploads files. One that was broken off goes on from where it was. */
export function addFiles(user: string, files: Iterable<File>, filing: Filing): void {
  const place = filing.replaces ?? filing.collection;
  for (const file of files) {
    const key = JSON.stringify([user, file.name, file.size, file.lastModified, ...(place ? [place] : [])]);
    const state = find(key)?.state;
    if (state === undefined) {
      const about = { key, user, name: file.name, sizeBytes: file.size, filing };
      take({ ...about, file, sent: false, state: "queued", sentBytes: 0 });
    } else if (state === "needs-file" || state === "failed") {
      update(key, { file, sent: false, state: "queued", refusal: undefined, error: undefined });
    }
    save(key);
  }
  advance();
}

export function retry({ key }: Upload): void {
  update(key, { state: "queued" });
  advance();
}

export function cancel({ key, id, sent, state }: Upload): void {
  forget(key);
  if (id === undefined) return;
  // If this is lost, the upload expires.
  if (!sent) Transfer.terminate(`${ENDPOINT}/${id}`, { retryDelays: null }).catch(ignore);
  else if (state === "working") api.DELETE("/api/v1/jobs/{id}", byId(id)).catch(ignore);
}

/** Takes up what `user` had under way when the page was last open. */
export function restoreUploads(user: string): void {
  for (const upload of uploads.get()) if (upload.user !== user) setAside(upload.key);
  async function restore() {
    const held = (await locks?.query())?.held?.map(({ name }) => name) ?? [];
    for (const saved of await values<Saved>(database)) {
      if (saved.user !== user || find(saved.key) || held.includes(saved.key)) continue;
      const state = saved.refusal ? "failed" : saved.sent ? "working" : saved.file ? "queued" : "needs-file";
      take({ ...saved, state, sentBytes: 0, error: saved.refusal, kept: saved.file !== undefined });
      if (saved.id === undefined) continue;
      if (saved.sent) void followJob(saved.key, saved.id);
      else {
        const status = answer(api.GET("/api/v1/uploads/{id}", byId(saved.id)));
        status.then(({ offset_bytes }) => update(saved.key, { sentBytes: offset_bytes }), ignore);
      }
    }
    advance();
  }
  restore().catch(ignore);
}

/** A server on plain HTTP gets no locks. */
const { locks } = navigator as Partial<Navigator>;

function advance(): void {
  const queued = uploads.get().filter(({ state }) => state === "queued");
  for (const upload of queued.slice(0, AT_ONCE - stops.size)) if (upload.file) send(upload, upload.file);
}

function send({ key, id, user, filing }: Upload, file: File): void {
  update(key, { state: "sending", error: undefined });
  const transfer = new Transfer(file, {
    endpoint: ENDPOINT,
    uploadUrl: id && `${ENDPOINT}/${id}`,
    metadata: { filename: file.name, ...filing },
    headers: { Prefer: "respond-async" },
    chunkSize: PART_BYTES,
    retryDelays: RETRY_DELAYS_MS,
    storeFingerprintForResuming: false,
    // The login may have become someone else's, here or in another tab.
    async onBeforeRequest(request) {
      if (request.getMethod() !== "POST" || (await answer(api.GET("/api/v1/me"))).name === user) return;
      setAside(key);
      void refresh("me");
      throw new Error("Someone else has signed in.");
    },
    onShouldRetry(error) {
      const retrying = [0, 408, 409, 423, 500, 502, 503, 504].includes(explain(error).status);
      update(key, { retrying, error: explain(error).message });
      return retrying && stops.has(key);
    },
    onAfterResponse(_request, response) {
      if (response.getStatus() < 300) update(key, { retrying: false, error: undefined });
    },
    onUploadUrlAvailable() {
      const given = transfer.url?.split("/").pop();
      if (given === find(key)?.id) return;
      update(key, { id: given });
      save(key);
    },
    onProgress: (sentBytes) => update(key, { sentBytes }),
    onError(error) {
      // Stopping clears the answer, so it is read first.
      const problem = explain(error);
      stops.get(key)?.();
      // What the server has refused, it would refuse again.
      if (hasStatus(problem, 400, 413, 415, 422)) reject(key, problem.message);
      else update(key, { state: "failed", error: problem.message });
      advance();
    },
    onSuccess() {
      stops.get(key)?.();
      update(key, { state: "working", sent: true, file: undefined });
      save(key);
      void followJob(key, find(key)?.id ?? "");
      advance();
    },
  });
  stops.set(key, () => {
    stops.delete(key);
    void transfer.abort();
  });
  transfer.start();
}

function explain(error: Error | DetailedError): ApiError {
  const response = "originalResponse" in error ? error.originalResponse : null;
  if (!response?.getStatus()) return ApiError.unreachable();
  try {
    return ApiError.of(response.getStatus(), JSON.parse(response.getBody()));
  } catch {
    return ApiError.of(response.getStatus(), null);
  }
}

function reject(key: string, error: string): void {
  update(key, { state: "failed", error, refusal: error, sent: false, file: undefined, id: undefined });
  save(key);
}

function outcome(job: Schemas["Job"]): string {
  const { title = job.title, healed, risk } = (job.result ?? {}) as Partial<Rope>;
  if (risk === "lost" || risk === "damaged") {
    return `“${title}” has this file, but is still ${risk}: what was added to it later is not in the file.`;
  }
  return healed ? `“${title}” is healed, and plays again.` : `“${title}” is ready.`;
}

async function followJob(key: string, id: string): Promise<void> {
  for (let waitMs = 200; find(key)?.state === "working"; waitMs = Math.min(2 * waitMs, 1000)) {
    try {
      const job = await answer(api.GET("/api/v1/jobs/{id}", byId(id)));
      update(key, { job });
      if (job.state === "failed") reject(key, ApiError.of(job.problem?.status ?? 500, job.problem).message);
      if (job.state === "succeeded") {
        await refresh("rope", "ropes", "collections");
        toast(outcome(job));
      }
      if (job.state === "succeeded" || job.state === "cancelled") forget(key);
    } catch (error) {
      if (hasStatus(error, 404)) forget(key);
      else if (hasStatus(error, 403)) reject(key, messageOf(error));
    }
    await new Promise((resolve) => setTimeout(resolve, waitMs));
  }
}

// Only what can't be taken up again by itself is worth a question.
addEventListener("beforeunload", (event) => {
  const isAtRisk = ({ state, kept }: Upload) => !kept && (state === "queued" || state === "sending");
  if (uploads.get().some(isAtRisk)) event.preventDefault();
});
