import { useEffect, useState } from "react";

import { messageOf } from "../common/api";
import type { Client, Rope } from "./client";

/** The pages of the library that have been fetched so far, and the ways to change them. */
export function useRopes(client: Client) {
  const [ropes, setRopes] = useState<Rope[]>([]);
  const [next, setNext] = useState<string | null>(null);
  const [wanted, setWanted] = useState<{ cursor: string | null } | null>({ cursor: null });
  const [error, setError] = useState<string | null>(null);

  useEffect(() => {
    if (wanted === null) return;
    client
      .list(wanted.cursor)
      .then((page) => {
        setRopes((ropes) => distinct([...ropes, ...page.items]));
        setNext(page.next);
      })
      .catch((error: unknown) => setError(messageOf(error)))
      .finally(() => setWanted(null));
  }, [client, wanted]);

  return {
    ropes,
    error,
    loading: wanted !== null,
    hasMore: next !== null,
    /** Fetches the next page, which after an error is the one that failed. */
    loadMore: () => {
      setError(null);
      setWanted({ cursor: next });
    },
    add: (rope: Rope) => setRopes((ropes) => distinct([rope, ...ropes])),
    replace: (rope: Rope) => setRopes((ropes) => ropes.map((old) => (old.id === rope.id ? rope : old))),
    remove: (id: string) => setRopes((ropes) => ropes.filter((rope) => rope.id !== id)),
  };
}

/** An upload that ends while a page is on its way can be in both. */
function distinct(ropes: Rope[]): Rope[] {
  return [...new Map(ropes.map((rope) => [rope.id, rope])).values()];
}
