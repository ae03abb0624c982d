import { call, hasStatus, type Schemas } from "../common/api";
import { loadToken } from "../common/token";

export type Admission =
  | { kind: "opening" }
  | { kind: "waiting"; retryInS: number }
  | { kind: "admitted"; session: Schemas["Session"] }
  | { kind: "failed"; error: unknown };

const RETRY_AFTER_S_DEFAULT = 5;
const RENEW: Schemas["SessionCommand"] = { op: "renew" };

/**
 * Opens a session on `rope`, waiting for room if there is none, and holds it until the returned
 * function is called.
 */
export function holdSession(rope: string, report: (admission: Admission) => void): () => void {
  const body: Schemas["NewSession"] = { rope };
  let token = loadToken();
  let held: string | undefined;
  let timer: number | undefined;
  let stopped = false;

  async function open(): Promise<void> {
    try {
      const session = await call<Schemas["Session"]>("POST", "/sessions", { token, body });
      held = `/sessions/${session.id}`;
      if (stopped) stop();
      else keep(session);
    } catch (error) {
      if (stopped) return;
      if (hasStatus(error, 401) && token !== null) {
        // A token that no longer works must not keep anyone from a public rope.
        token = null;
        await open();
      } else if (hasStatus(error, 503)) {
        wait(Math.ceil(error.retryAfterS ?? RETRY_AFTER_S_DEFAULT));
      } else {
        report({ kind: "failed", error });
      }
    }
  }

  function wait(retryInS: number): void {
    report({ kind: "waiting", retryInS });
    if (retryInS === 0) void open();
    else timer = setTimeout(() => wait(retryInS - 1), 1000);
  }

  function keep(session: Schemas["Session"]): void {
    report({ kind: "admitted", session });
    // Three renewals to a lease, so that one may be lost. If all are, the URL still plays.
    const renew = () => {
      call("POST", `/sessions/${session.id}/commands`, { token, body: RENEW }).catch(() => undefined);
    };
    timer = setInterval(renew, Math.max(1000, (session.lease_s * 1000) / 3));
  }

  function stop(): void {
    stopped = true;
    clearTimeout(timer);
    // If this is lost, the lease lapses.
    if (held !== undefined) call("DELETE", held, { token, keepalive: true }).catch(() => undefined);
    held = undefined;
  }

  void open();
  return stop;
}
