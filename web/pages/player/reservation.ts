import { answer, api, byId, hasStatus, type Schemas } from "../common/api";

export type Session = Schemas["Session"];

const CALL_MS_MAX = 10_000;
/** A busy node may take 45 s to admit a viewer. */
const ADMISSION_MS_MAX = 60_000;
const PROBE_MS_MAX = 4000;
const FOLDER = /^.*?\/stream\/[^/]+\//;

/** An open session: it keeps the lease, and knows where the media is. */
export class Reservation {
  /** Where the session's files are fetched from, which is another node once its own has died. */
  private folder: string;
  private renewal?: number;
  private commands: Promise<unknown> = Promise.resolve();

  /** Called when the session turns out to have been ended on purpose. */
  onEnded?: (why: Error) => void;

  private constructor(readonly session: Session) {
    this.folder = FOLDER.exec(session.hls_url)?.[0] ?? "";
    this.keep();
  }

  /** `line` is the token of an earlier refusal, which keeps the viewer's place. */
  static async open(
    body: Schemas["NewSession"],
    line?: string,
    timeoutMs = ADMISSION_MS_MAX,
  ): Promise<Reservation> {
    const signal = AbortSignal.timeout(timeoutMs);
    return new Reservation(
      await answer(api.POST("/api/v1/sessions", { body, params: { query: { line } }, signal })),
    );
  }

  get isReleased(): boolean {
    return this.renewal === undefined;
  }

  /** `url`, of this session or an earlier one, as it is to be fetched now. */
  locate(url: string): string {
    return url.replace(FOLDER, () => this.folder);
  }

  /** Sends a command after those before it, so that a pause never overtakes a resume. */
  command(body: Schemas["SessionCommand"], timeoutMs = CALL_MS_MAX): Promise<Session> {
    const send = () => {
      const options = { ...byId(this.session.id), body, signal: AbortSignal.timeout(timeoutMs) };
      return answer(api.POST("/api/v1/sessions/{id}/commands", { ...options, keepalive: true }));
    };
    const sent = this.commands.then(send);
    this.commands = sent.catch(() => undefined);
    return sent;
  }

  /** Sends a command whose loss does no harm: the URLs play on, and the lease lapses by itself. */
  tell(body: Schemas["SessionCommand"]): void {
    this.command(body).catch(() => undefined);
  }

  release(): void {
    this.letGo();
    this.tell({ op: "pause", release: true });
  }

  /** Takes a released reservation up again, which the server may refuse. */
  async regain(): Promise<void> {
    await this.command({ op: "resume" }, ADMISSION_MS_MAX);
    this.keep();
  }

  report(body: Schemas["Watched"]): Promise<unknown> {
    return answer(
      api.POST("/api/v1/sessions/{id}/watched", { ...byId(this.session.id), body, keepalive: true }),
    );
  }

  /** A page that is closing gets one request out, so the `last` report ends the session too. */
  close(last?: Schemas["Watched"]): void {
    this.letGo();
    const end = () => api.DELETE("/api/v1/sessions/{id}", { ...byId(this.session.id), keepalive: true });
    (last ? this.report({ ...last, ends: true }).catch(end) : end()).catch(() => undefined);
  }

  /** Why it must not go on, if an admin has ended it or its access was withdrawn. */
  async ending(): Promise<Error | undefined> {
    const response = await probe(this.folder);
    if (response?.status === 410) return new Error("This session was ended on the server.");
    const isWithdrawn = response?.status === 403 && (await response.text()).includes("withdrawn");
    return isWithdrawn ? new Error("Your access to it was withdrawn.") : undefined;
  }

  /** Whether the node in use still serves the session. */
  answers(): Promise<boolean> {
    return serves(this.folder);
  }

  /** Takes the ticket to any node that serves it, if there is one. This needs no login there. */
  async move(): Promise<boolean> {
    const path = this.folder.slice(this.folder.lastIndexOf("/stream/"));
    const own = FOLDER.exec(this.session.hls_url)?.[0] ?? "";
    for (const folder of [...this.session.fallback_urls.map((url) => url + path), own]) {
      if (await serves(folder)) {
        this.folder = folder;
        return true;
      }
    }
    return false;
  }

  private keep(): void {
    this.letGo();
    // Three renewals to a lease, so that one may be lost.
    const periodMs = Math.max(1000, (this.session.lease_s * 1000) / 3);
    this.renewal = window.setInterval(() => void this.renew(), periodMs);
  }

  /** A player with a full buffer fetches nothing, so this may be the first to find the session gone. */
  private async renew(): Promise<void> {
    const isGone = await this.command({ op: "renew" }).then(
      () => false,
      (error: unknown) => hasStatus(error, 404),
    );
    const why = isGone ? await this.ending() : undefined;
    if (why && !this.isReleased) this.onEnded?.(why);
  }

  private letGo(): void {
    clearInterval(this.renewal);
    this.renewal = undefined;
  }
}

function probe(folder: string): Promise<Response | undefined> {
  const options = { cache: "no-store", signal: AbortSignal.timeout(PROBE_MS_MAX) } as const;
  return fetch(`${folder}main.m3u8`, options).catch(() => undefined);
}

async function serves(folder: string): Promise<boolean> {
  return (await probe(folder))?.ok ?? false;
}
