import { useQuery } from "@tanstack/react-query";
import { useId, useState } from "react";

import { answer, api, type Collection } from "../../common/api";
import { Input } from "../ui/forms";
import { useCollections } from "./items";

/** A collection's path, with suggestions for what is typed. */
export function CollectionField(props: {
  label: string;
  kind: Collection["kind"];
  hint?: string;
  required?: boolean;
  defaultValue?: string;
}) {
  const { kind, ...input } = props;
  const [typed, setTyped] = useState("");
  const q = typed.split("/").findLast((name) => name.trim() !== "");
  const topmost = useCollections(undefined).data;
  const found = useQuery({
    queryKey: ["search", "collections", q],
    queryFn: ({ signal }) =>
      answer(api.GET("/api/v1/search", { params: { query: { q: q ?? "", limit: 1 } }, signal })),
    enabled: q !== undefined,
  }).data?.collections;
  const list = useId();
  return (
    <>
      <Input
        {...input}
        name="path"
        list={list}
        autoComplete="off"
        onChange={({ target }) => setTyped(target.value)}
      />
      <datalist id={list}>
        {(found ?? topmost)?.map(
          (it) => it.kind === kind && it.may_edit && <option key={it.id} value={it.path} />,
        )}
      </datalist>
    </>
  );
}

/** The id of the collection at a path; null for an empty path. */
export async function collectionAt(typed: string): Promise<string | null> {
  const path = typed.trim();
  if (path === "") return null;
  const { items } = await answer(api.GET("/api/v1/collections", { params: { query: { path } } }));
  if (items.length > 1) throw new Error(`Several collections have the path “${path}”. Rename one of them.`);
  if (items[0] === undefined) throw new Error(`No collection has the path “${path}”.`);
  return items[0].id;
}
