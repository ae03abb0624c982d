import { useQuery } from "@tanstack/react-query";

import { answer, api, type Schemas } from "../../common/api";
import { moment } from "../../common/format";
import { Loaded } from "../ui/states";

export const REFRESH_MS = 3000;

export const KINDS: Record<Schemas["EventKind"], string> = {
  "rope.ready": "Title ready",
  "rope.changed": "Title changed",
  "rope.trashed": "Title trashed",
  "rope.restored": "Title restored",
  "rope.deleted": "Title deleted",
  "collection.trashed": "Collection trashed",
  "collection.restored": "Collection restored",
  "job.failed": "Job failed",
  "recording.started": "Recording started",
  "recording.ended": "Recording ended",
  "push.refused": "Push refused",
  "disk.trouble": "Disk in trouble",
  "disk.recovered": "Disk recovered",
  "member.trouble": "Member in trouble",
  "member.recovered": "Member recovered",
};

/** The latest events, newest first. */
export function Events() {
  const events = useQuery({
    queryKey: ["events"],
    queryFn: () => answer(api.GET("/api/v1/events", { params: { query: { latest: true } } })),
    refetchInterval: REFRESH_MS,
  });
  return (
    <Loaded query={events}>
      {({ items }) => (
        <>
          <p className="muted">
            {items.length === 0 ? "Nothing has happened yet." : "The last 100, newest first."}
          </p>
          <ul className="list" aria-label="Latest events">
            {items.toReversed().map((event) => (
              <li key={event.id}>
                <div>
                  <EventWords event={event} />
                </div>
              </li>
            ))}
          </ul>
        </>
      )}
    </Loaded>
  );
}

export function EventWords({ event: { type, timestamp, data } }: { event: Schemas["Event"] }) {
  const detail = type.endsWith(".recovered") ? undefined : data.detail;
  const words = [data.title, data.name, data.place, detail, data.reason].filter(
    (it) => typeof it === "string",
  );
  return (
    <>
      <strong>{KINDS[type]}</strong>
      <p className="muted">{[moment(timestamp), ...words].join(" · ")}</p>
    </>
  );
}
