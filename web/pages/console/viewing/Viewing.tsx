import { useQuery } from "@tanstack/react-query";
import { Download } from "lucide-react";

import { answer, api, type Schemas } from "../../common/api";
import { clock, count, moment, percent } from "../../common/format";
import type { Item } from "../library/items";
import { usePages } from "../queries";
import { Loaded, More } from "../ui/states";
import { Bars } from "./Bars";

const DAY_MS = 86_400_000;
const DAYS_SHOWN = { least: 30, most: 120 };

/** How a title, or all in a collection, has been watched. `durationS` is a title's. */
export function Viewing({ item: { kind, id }, durationS }: { item: Item; durationS?: number }) {
  const fetchPage = (query: { cursor?: string; limit?: number }) =>
    answer(api.GET(`/api/v1/${kind}/{id}/viewing`, { params: { path: { id }, query } }));
  const viewing = useQuery({ queryKey: ["viewing", id], queryFn: () => fetchPage({ limit: 1 }) });
  const viewers = usePages(["viewing", id, "viewers"], (cursor) =>
    fetchPage({ cursor }).then(({ viewers, next }) => ({ items: viewers, next })),
  );
  const csv = (rows: string, words: string) => (
    <a className="button" href={`/api/v1/${kind}/${id}/viewing.csv?rows=${rows}`} download>
      <Download /> {words}
    </a>
  );
  return (
    <>
      <Loaded query={viewing}>{(viewing) => <Figures viewing={viewing} durationS={durationS} />}</Loaded>
      <div className="row">
        {csv("viewers", "Viewers as CSV")}
        {csv("days", "Days as CSV")}
      </div>
      <Loaded query={viewers}>
        {(viewers) => (
          <ul className="list" aria-label="Viewers">
            {viewers.map((it, place) => (
              <li key={place}>
                <div>
                  <div className="row">
                    <strong>{it.viewer}</strong>
                    {it.kind === "grant" && <span className="badge">From a site</span>}
                  </div>
                  <p className="muted">
                    Has seen {percent(it.watched_share)} · watched {clock(it.watched_s)} in{" "}
                    {count(it.plays, "play")}
                    {kind === "ropes" && ` · stopped at ${clock(it.stopped_at_s)}`} ·{" "}
                    {moment(it.last_watched_at)}
                  </p>
                </div>
              </li>
            ))}
          </ul>
        )}
      </Loaded>
      <More pages={viewers} />
    </>
  );
}

function Figures({ viewing, durationS }: { viewing: Schemas["Viewing"]; durationS?: number }) {
  const facts = {
    Plays: viewing.plays.toLocaleString(),
    "Named viewers": viewing.viewer_count.toLocaleString(),
    "Time watched": clock(viewing.watched_s),
    "Start-up time": viewing.startup_s === null ? "Not reported" : `${viewing.startup_s.toFixed(2)} s`,
    Stalls: `${viewing.stalls.toLocaleString()} (${viewing.stalled_s.toFixed(1)} s)`,
    Refusals: viewing.refusals.toLocaleString(),
  };
  const at = (share: number) => (durationS === undefined ? percent(share) : clock(share * durationS));
  const curve = viewing.curve.map((height, part) => ({
    height,
    words: `${count(height, "play")} at ${at(part / 100)}`,
  }));
  const days = everyDay(viewing.days);
  return (
    <>
      {!viewing.enabled && <p className="callout warn">Viewing records are off, so these no longer grow.</p>}
      <dl className="facts">
        {Object.entries(facts).map(([name, fact]) => (
          <div key={name}>
            <dt className="muted">{name}</dt>
            <dd>{fact}</dd>
          </div>
        ))}
      </dl>
      {viewing.plays > 0 && (
        <>
          <Bars label="Plays that reached each part" bars={curve} ends={[at(0), at(1)]} />
          <Bars
            label="Plays by day"
            bars={days.map(([day, height]) => ({ height, words: `${count(height, "play")} on ${day}` }))}
            ends={[days[0]?.[0] ?? "", days.at(-1)?.[0] ?? ""]}
          />
        </>
      )}
      <ul className="list" aria-label="Titles">
        {viewing.titles.map((it) => (
          <li key={it.rope}>
            <div>
              <strong>{it.title}</strong>
              <p className="muted">
                {count(it.plays, "play")} · {count(it.viewer_count, "named viewer")} · watched{" "}
                {clock(it.watched_s)}
              </p>
            </div>
          </li>
        ))}
      </ul>
    </>
  );
}

/** The plays of each day up to the last that had any, quiet days included. */
function everyDay(days: Schemas["DayViewing"][]): [string, number][] {
  const plays = new Map(days.map((it) => [it.day, it.plays]));
  const [firstMs = 0, lastMs = 0] = [days[0], days.at(-1)].map((it) => it && Date.parse(it.day));
  const length = Math.min(Math.max((lastMs - firstMs) / DAY_MS + 1, DAYS_SHOWN.least), DAYS_SHOWN.most);
  return Array.from({ length }, (_, place) => {
    const day = new Date(lastMs - (length - 1 - place) * DAY_MS).toISOString().slice(0, 10);
    return [day, plays.get(day) ?? 0];
  });
}
