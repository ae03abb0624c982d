// What titles and collections have in common, and the questions that the library's pages share.

import { useQuery } from "@tanstack/react-query";

import { answer, api, byId, type Collection, hasStatus, type Rope } from "../../common/api";
import { usePages } from "../queries";

/** A title or a collection. */
export interface Item {
  kind: "ropes" | "collections";
  id: string;
  name: string;
  public: boolean;
  public_by_collection?: boolean;
}

/** What a move, a deletion or a change of access outdates. */
export const LIBRARY = ["rope", "ropes", "collection", "collections", "search", "order", "trash"];

export const ofRope = (rope: Rope): Item => ({ ...rope, kind: "ropes", name: rope.title });
export const ofCollection = (collection: Collection): Item => ({ ...collection, kind: "collections" });

/** False while the cluster's version is too low for collections, the trash and originals. */
export function useHasCollections(): boolean | undefined {
  const lacks = (error: unknown) => {
    if (hasStatus(error, 404, 409)) return false;
    throw error;
  };
  const probe = () => answer(api.GET("/api/v1/search", { params: { query: { q: "", limit: 1 } } }));
  return useQuery({ queryKey: ["has collections"], queryFn: () => probe().then(() => true, lacks) }).data;
}

export function useCollection(id: string | undefined) {
  return useQuery({
    queryKey: ["collection", id],
    queryFn: () => answer(api.GET("/api/v1/collections/{id}", byId(id ?? ""))),
    enabled: id !== undefined,
  });
}

/** The collections in `parent`, or the topmost ones. */
export function useCollections(parent: string | undefined) {
  return usePages(["collections", parent], (cursor) =>
    answer(api.GET("/api/v1/collections", { params: { query: { parent, cursor } } })),
  );
}

export function useTitles(collection: string) {
  return usePages(["ropes", "all in", collection], (cursor) =>
    answer(api.GET("/api/v1/ropes", { params: { query: { collection, cursor } } })),
  );
}

export function useLists({ kind, id }: Item) {
  return useQuery({
    queryKey: ["access", id],
    queryFn: () => answer(api.GET(`/api/v1/${kind}/{id}/access`, byId(id))),
  });
}
