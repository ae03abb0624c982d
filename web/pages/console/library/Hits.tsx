import { useInfiniteQuery } from "@tanstack/react-query";

import { answer, api, hasStatus, type Rope } from "../../common/api";
import { clock } from "../../common/format";
import { More, Problem } from "../ui/states";
import { CollectionList } from "./Collections";

export function useHits(q: string | undefined) {
  return useInfiniteQuery({
    queryKey: ["search", q],
    queryFn: ({ pageParam, signal }) =>
      answer(
        api.GET("/api/v1/search", {
          params: { query: { q: q ?? "", cursor: pageParam, limit: 24 } },
          signal,
        }),
      ),
    initialPageParam: undefined as string | undefined,
    getNextPageParam: (page) => page.next,
    select: ({ pages }) => ({
      hits: pages.flatMap((page) => page.items),
      collections: pages.flatMap((page) => page.collections),
      indexing: pages.some((page) => page.indexing),
    }),
    enabled: q !== undefined,
    refetchInterval: ({ state }) => state.data?.pages[0]?.indexing === true && 2000,
  });
}

/** What a search of the whole library finds besides the titles that are `shown`. */
export function Hits({ search, shown }: { search: ReturnType<typeof useHits>; shown: Rope[] }) {
  // A cluster that lacks this search still finds titles by name.
  if (search.data === undefined)
    return hasStatus(search.error, 409) ? null : <Problem error={search.error} />;
  const { collections, indexing } = search.data;
  const hits = search.data.hits.filter(
    (hit) => hit.text !== undefined || !shown.some(({ id }) => id === hit.rope),
  );
  return (
    <>
      {hits.length + collections.length > 0 && <h2>In the whole library</h2>}
      {indexing && <p className="muted">Some subtitles have yet to be indexed, so there may be more.</p>}
      <CollectionList collections={collections} byPath />
      <ul className="card list activity" aria-label="Hits">
        {hits.map(({ rope, title, path, at_s, text }, index) => (
          <li key={index}>
            <div>
              <a href={`/watch/${rope}${text ? `?t=${Math.floor(at_s ?? 0)}` : ""}`}>
                {title}
                {text && ` at ${clock(at_s ?? 0)}`}
              </a>
              <p className="muted">{[path, text].filter(Boolean).join(" · ")}</p>
            </div>
          </li>
        ))}
      </ul>
      <More pages={search} />
    </>
  );
}
