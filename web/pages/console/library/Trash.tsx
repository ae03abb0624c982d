import { Trash2 } from "lucide-react";

import { answer, api, byId, type Schemas } from "../../common/api";
import { count, moment, size } from "../../common/format";
import { refresh, useChange, usePages } from "../queries";
import { Confirm } from "../ui/Dialog";
import { Heading, Loaded, More, Notice, Problem } from "../ui/states";
import { toast } from "../ui/toasts";
import { LIBRARY } from "./items";

export function Trash() {
  const pages = usePages(["trash"], (cursor) =>
    answer(api.GET("/api/v1/trash", { params: { query: { cursor } } })),
  );
  return (
    <>
      <Heading title="Trash" />
      <Loaded query={pages}>
        {(items) =>
          items.length === 0 ? (
            <Notice icon={Trash2} title="The trash is empty">
              <p>What you delete waits here for a while, and can be restored.</p>
            </Notice>
          ) : (
            <ul className="card list activity trash" aria-label="Trash">
              {items.map((item) => (
                <Row key={item.id} item={item} />
              ))}
            </ul>
          )
        }
      </Loaded>
      <More pages={pages} />
    </>
  );
}

function Row({ item }: { item: Schemas["TrashItem"] }) {
  const { id, title, kind, path } = item;
  const restore = useChange(
    async () => {
      if (kind === "rope") await answer(api.POST("/api/v1/ropes/{id}/restore", byId(id)));
      else await answer(api.POST("/api/v1/collections/{id}/restore", byId(id)));
      toast(`Restored “${title}”.`);
    },
    ...LIBRARY,
  );
  async function remove(): Promise<void> {
    await answer(api.DELETE("/api/v1/trash/{id}", byId(id)));
    await refresh("trash");
  }
  return (
    <li>
      <div>
        <strong>{path === null ? title : `${path}/${title}`}</strong>
        <p className="muted">
          {kind === "collection" && `${count(item.ropes, "title")} · `}
          {size(item.size_bytes)} · Deleted by {item.trashed_by} · Kept until {moment(item.expires_at)}
        </p>
        <Problem error={restore.error} />
      </div>
      <button aria-label={`Restore ${title}`} disabled={restore.isPending} onClick={() => restore.mutate()}>
        Restore
      </button>
      <Confirm
        button={<Trash2 />}
        label={`Delete ${title} for good`}
        quiet
        question={`Delete “${title}” for good?`}
        consequence="It goes with all that it holds: versions, originals and share links. Titles that were cut from it stay whole."
        verb="Delete for good"
        action={remove}
      />
    </li>
  );
}
