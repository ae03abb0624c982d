import { useEffect } from "react";

import { answer, api, type Schemas } from "../../common/api";
import { refresh, usePages } from "../queries";
import { RiskBadge } from "../ui/RiskBadge";
import { Loaded, More } from "../ui/states";

const PAGE_TITLES = 20;

/** The titles that lack copies. `lone` leaves out those that lack only a second disk. */
export function AtRisk({ cluster, lone }: { cluster: Schemas["ClusterStatus"]; lone: boolean }) {
  const titles = usePages(["at-risk", lone], async (cursor) => {
    const query = { cursor, limit: PAGE_TITLES };
    const page = await answer(api.GET("/api/v1/cluster/at-risk", { params: { query } }));
    const items = page.items.filter(({ state }) => !lone || state !== "under_replicated");
    // Those come last, so nothing follows that would be shown.
    return { items, next: items.length < page.items.length ? null : page.next };
  });
  const summary = JSON.stringify([cluster.ropes, cluster.under_replicated, cluster.problems]);
  useEffect(() => void refresh("at-risk"), [summary]);

  return (
    <section className="card stack" aria-label="Titles at risk">
      <h2>Titles at risk</h2>
      <Loaded query={titles}>
        {(items) => (
          <>
            {items.length === 0 && <p className="muted">Only old versions of titles lack copies.</p>}
            {items.some(({ state }) => state !== "under_replicated") && (
              <p className="muted">
                To heal a lost or damaged title, bring its disks back, or upload the same file again in the
                library.
              </p>
            )}
            <ul className="list">
              {items.map(({ rope, title, state }) => (
                <li key={`${state} ${rope}`}>
                  <div>
                    <a href={`/watch/${rope}`}>{title}</a>
                  </div>
                  <RiskBadge risk={state} />
                </li>
              ))}
            </ul>
            <More pages={titles} />
          </>
        )}
      </Loaded>
    </section>
  );
}
