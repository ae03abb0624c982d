// What the library shows above its titles.

import { useQueries, useQuery } from "@tanstack/react-query";
import { Folder, ListVideo } from "lucide-react";
import { useState } from "react";
import { Link } from "wouter";

import { answer, api, byId, type Collection, type Rope } from "../../common/api";
import { clock, count } from "../../common/format";
import { savedPosition, unfinished } from "../../player/positions";
import { More } from "../ui/states";
import { useCollections } from "./items";
import { Poster } from "./Poster";

const UNFINISHED_MAX = 6;

export const collectionUrl = (id: string | null) => (id === null ? "/" : `/?in=${id}`);

export function Crumbs({ collection }: { collection: Collection }) {
  return (
    <nav className="crumbs" aria-label="Collections above">
      {[{ id: null, name: "Library" }, ...collection.ancestors].map(({ id, name }) => (
        <Link key={id} href={collectionUrl(id)}>
          {name}
        </Link>
      ))}
    </nav>
  );
}

export function Collections({ parent }: { parent: string | undefined }) {
  const pages = useCollections(parent);
  return (
    <>
      {pages.error && <p className="muted">The collections could not be loaded.</p>}
      <CollectionList collections={pages.data ?? []} />
      <More pages={pages} />
    </>
  );
}

export function CollectionList({ collections, byPath }: { collections: Collection[]; byPath?: boolean }) {
  if (collections.length === 0) return null;
  return (
    <ul className="tiles" aria-label="Collections">
      {collections.map((it) => (
        <li key={it.id}>
          <Link href={collectionUrl(it.id)}>
            <Cover key={it.cover} collection={it} />
            <span>
              <strong>{byPath ? it.path : it.name}</strong>
              <span className="muted">
                {it.kind === "playlist" ? "Playlist" : "Collection"}
                {it.ropes > 0 && ` · ${count(it.ropes, "title")}`}
              </span>
            </span>
          </Link>
        </li>
      ))}
    </ul>
  );
}

function Cover({ collection: { cover, kind } }: { collection: Collection }) {
  const [isBroken, setBroken] = useState(false);
  const icon = kind === "playlist" ? <ListVideo /> : <Folder />;
  return (
    <span className="poster">
      {cover === null || isBroken ? (
        icon
      ) : (
        <img src={`/play/${cover}/poster.jpg`} alt="" loading="lazy" onError={() => setBroken(true)} />
      )}
    </span>
  );
}

/** The titles that were left midway in this browser, of those that the user may play. */
export function Unfinished() {
  const ropes = useQueries({
    queries: unfinished()
      .slice(0, UNFINISHED_MAX)
      .map((id) => ({
        queryKey: ["rope", id],
        queryFn: () => answer(api.GET("/api/v1/ropes/{id}", byId(id))),
      })),
  }).flatMap(({ data, isError }) => (data && !isError ? [data] : []));
  if (ropes.length === 0) return null;
  return (
    <>
      <h2>Continue watching</h2>
      <ul className="tiles" aria-label="Continue watching">
        {ropes.map((rope) => (
          <li key={rope.id}>
            <a href={`/watch/${rope.id}`}>
              <Poster rope={rope} />
              <span>
                <strong>{rope.title}</strong>
                <SavedPlace rope={rope} />
              </span>
            </a>
          </li>
        ))}
      </ul>
    </>
  );
}

function SavedPlace({ rope }: { rope: Rope }) {
  const { data } = useQuery({
    queryKey: ["place", rope.id, rope.version],
    queryFn: async () => (await savedPosition(rope)) ?? 0,
  });
  return data !== undefined && <span className="muted">From {clock(data)}</span>;
}
