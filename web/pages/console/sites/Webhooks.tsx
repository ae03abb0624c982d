import { useQuery } from "@tanstack/react-query";
import { useState } from "react";

import { answer, api, byId, type Schemas } from "../../common/api";
import { count, moment } from "../../common/format";
import { refresh, useChange, usePages } from "../queries";
import { Confirm, Dialog } from "../ui/Dialog";
import { Copyable, type Fields, Form, Input } from "../ui/forms";
import { Loaded, More, Problem } from "../ui/states";
import { EventWords, KINDS, REFRESH_MS } from "./Events";

const STATES = {
  pending: { words: "Waiting", tone: "warn" },
  delivered: { words: "Delivered", tone: "good" },
  failed: { words: "Given up", tone: "bad" },
};

export function Webhooks() {
  const [logged, setLogged] = useState<Schemas["Webhook"]>();
  const webhooks = useQuery({
    queryKey: ["webhooks"],
    queryFn: () => answer(api.GET("/api/v1/webhooks")),
    refetchInterval: REFRESH_MS,
  });
  const add = useChange((form: Fields) => {
    const events = form.all("events") as Schemas["EventKind"][];
    const body = { url: form.text("url"), events: events.length > 0 ? events : undefined };
    return answer(api.POST("/api/v1/webhooks", { body }));
  }, "webhooks");
  const remove = (id: string) =>
    answer(api.DELETE("/api/v1/webhooks/{id}", byId(id))).then(() => refresh("webhooks"));

  return (
    <>
      <Form change={add} submit="Add webhook">
        <Input label="Address to send events to" name="url" type="url" required maxLength={1000} />
        <fieldset>
          <legend>Only these events, or all if none is chosen</legend>
          {Object.entries(KINDS).map(([kind, words]) => (
            <label key={kind} className="check">
              <input type="checkbox" name="events" value={kind} />
              {words}
            </label>
          ))}
        </fieldset>
      </Form>
      {add.data && webhooks.data?.items.some(({ id }) => id === add.data.id) && (
        <div className="callout good stack" role="status">
          <Copyable label="Secret" text={add.data.secret} />
          <p className="muted">
            The receiver checks each request with it. Copy it now: it is not shown again.
          </p>
        </div>
      )}
      <Loaded query={webhooks}>
        {({ items }) => (
          <ul className="list" aria-label="Receivers">
            {items.map((webhook) => (
              <li key={webhook.id}>
                <div>
                  <div className="row">
                    <strong>{webhook.url}</strong>
                    {webhook.pending > 0 && <span className="badge warn">{webhook.pending} waiting</span>}
                    {webhook.failed > 0 && <span className="badge bad">{webhook.failed} given up</span>}
                  </div>
                  <p className="muted">
                    {webhook.events.map((kind) => KINDS[kind]).join(", ") || "All events"}
                  </p>
                  <LastAttempt attempt={webhook.last_attempt} />
                </div>
                <button
                  className="quiet"
                  aria-label={`Log of ${webhook.url}`}
                  onClick={() => setLogged(webhook)}
                >
                  Log
                </button>
                <Confirm
                  quiet
                  button="Remove"
                  label={`Remove ${webhook.url}`}
                  question="Remove this webhook?"
                  consequence="It is sent nothing more, not even the events that are waiting."
                  verb="Remove for good"
                  action={() => remove(webhook.id)}
                />
              </li>
            ))}
          </ul>
        )}
      </Loaded>
      {logged && <Log webhook={logged} onClose={() => setLogged(undefined)} />}
    </>
  );
}

function LastAttempt({ attempt }: { attempt: Schemas["Attempt"] | null }) {
  if (!attempt?.error) return null;
  return (
    <p className="error">
      Failed on {moment(attempt.at)}: {attempt.error}.
    </p>
  );
}

function Log({ webhook: { id, url }, onClose }: { webhook: Schemas["Webhook"]; onClose: () => void }) {
  const deliveries = usePages(
    ["deliveries", id],
    (cursor) =>
      answer(api.GET("/api/v1/webhooks/{id}/deliveries", { params: { path: { id }, query: { cursor } } })),
    REFRESH_MS,
  );
  const resend = useChange(
    (event: string) =>
      answer(
        api.POST("/api/v1/webhooks/{id}/deliveries/{event}/resend", { params: { path: { id, event } } }),
      ),
    "deliveries",
    "webhooks",
  );
  return (
    <Dialog title="Deliveries" wide onClose={onClose}>
      <strong>{url}</strong>
      <Problem error={resend.error} />
      <Loaded query={deliveries}>
        {(deliveries) => (
          <>
            {deliveries.length === 0 && <p className="muted">Nothing has happened since it was added.</p>}
            <ul className="list" aria-label="Log">
              {deliveries.map(({ event, state, attempts, last_attempt }) => (
                <li key={event.id}>
                  <div>
                    <EventWords event={event} />
                    <div className="row">
                      <span className={`badge ${STATES[state].tone}`}>{STATES[state].words}</span>
                      <span className="muted">{count(attempts, "attempt")}</span>
                    </div>
                    <LastAttempt attempt={last_attempt} />
                  </div>
                  <button disabled={resend.isPending} onClick={() => resend.mutate(event.id)}>
                    Resend
                  </button>
                </li>
              ))}
            </ul>
          </>
        )}
      </Loaded>
      <More pages={deliveries} />
    </Dialog>
  );
}
