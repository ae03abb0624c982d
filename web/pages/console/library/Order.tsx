import { useQuery } from "@tanstack/react-query";
import { ArrowDown, ArrowUp } from "lucide-react";
import type { ReactNode } from "react";

import { answer, api, byId, type Collection, type Schemas } from "../../common/api";
import { useChange } from "../queries";
import { Loaded, More, Problem } from "../ui/states";
import { LIBRARY, useCollections, useTitles } from "./items";

interface Entry {
  id: string;
  name: string;
}

/** A collection's order by hand, or a playlist's titles. */
export function Order({ collection: { id, kind } }: { collection: Collection }) {
  const order = useQuery({
    queryKey: ["order", id],
    queryFn: () => answer(api.GET("/api/v1/collections/{id}/order", byId(id))),
  });
  const [children, titles] = [useCollections(id), useTitles(id)];
  const save = useChange(
    (change: Schemas["Order"]) => {
      const body = { ...change, revision: order.data?.revision };
      return answer(api.PUT("/api/v1/collections/{id}/order", { ...byId(id), body }));
    },
    ...LIBRARY,
  );

  const isBusy = save.isPending || order.data === undefined;

  function list(field: "collections" | "ropes", entries: Entry[]): ReactNode {
    // The stored order also names what is not loaded yet, and what the user may not see.
    const all = [...new Set([...(order.data?.[field] ?? []), ...entries.map((it) => it.id)])];
    const set = (ids: string[]) => {
      if (!isBusy) save.mutate({ [field]: ids });
    };
    const swap = (one: Entry, other: Entry | undefined, way: string, icon: ReactNode) => (
      <button
        className="quiet"
        aria-label={`Move ${one.name} ${way}`}
        disabled={other === undefined}
        aria-disabled={isBusy}
        onClick={() =>
          other && set(all.map((it) => (it === one.id ? other.id : it === other.id ? one.id : it)))
        }
      >
        {icon}
      </button>
    );
    return (
      <ol
        className="list"
        aria-label={`Order of the ${field === "ropes" ? "titles" : field}`}
        aria-busy={isBusy}
      >
        {entries.map((entry, index) => (
          <li key={entry.id}>
            <div>
              <strong>{entry.name}</strong>
            </div>
            {swap(entry, entries[index - 1], "up", <ArrowUp />)}
            {swap(entry, entries[index + 1], "down", <ArrowDown />)}
            {kind === "playlist" && (
              <button
                className="quiet"
                aria-label={`Take ${entry.name} off`}
                aria-disabled={isBusy}
                onClick={() => set(all.filter((it) => it !== entry.id))}
              >
                Take off
              </button>
            )}
          </li>
        ))}
      </ol>
    );
  }

  return (
    <>
      <Problem error={save.error ?? order.error} />
      <Loaded query={children}>{(all) => list("collections", all)}</Loaded>
      <More pages={children} />
      <Loaded query={titles}>
        {(all) =>
          list(
            "ropes",
            all.map(({ id, title }) => ({ id, name: title })),
          )
        }
      </Loaded>
      <More pages={titles} />
      {kind === "folder" ? (
        <button onClick={() => save.mutate({ ropes: [], collections: [] })}>Order by name</button>
      ) : (
        <p className="muted">To add a title, open its details and choose Place.</p>
      )}
    </>
  );
}
