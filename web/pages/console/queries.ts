import {
  MutationCache,
  QueryCache,
  QueryClient,
  type QueryKey,
  useInfiniteQuery,
  useMutation,
  useQuery,
} from "@tanstack/react-query";

import { answer, api, byId, hasStatus, type Schemas } from "../common/api";

export type Me = Schemas["Me"];

/** Any 401 may mean that the login has ended, in which case the sign-in form takes over. */
function onError(error: unknown): void {
  if (hasStatus(error, 401)) void refresh("me");
}

/** What the console knows of the server. */
export const queries = new QueryClient({
  queryCache: new QueryCache({ onError }),
  mutationCache: new MutationCache({ onError }),
  defaultOptions: {
    // The server may well be on a network that the browser does not count as being online.
    queries: { networkMode: "always", retry: (failures, error) => failures < 1 && hasStatus(error, 0, 503) },
    mutations: { networkMode: "always" },
  },
});

/** Fetches again whatever is shown of these kinds. */
export async function refresh(...kinds: string[]): Promise<void> {
  await Promise.all(kinds.map((kind) => queries.invalidateQueries({ queryKey: [kind] })));
}

/** A change on the server, which outdates what is shown of `kinds`. */
export function useChange<Result, Input = void>(
  change: (input: Input) => Promise<Result>,
  ...kinds: string[]
) {
  return useMutation({ mutationFn: change, onSettled: () => refresh(...kinds) });
}

/** Who is signed in; null for nobody. */
export function useMe() {
  const nobody = (error: unknown) => {
    if (hasStatus(error, 401)) return null;
    throw error;
  };
  return useQuery({ queryKey: ["me"], queryFn: () => answer(api.GET("/api/v1/me")).catch(nobody) });
}

/** A page that acts on a rope `watches` for what others do to it. */
export function useRope(id: string, watches = false) {
  return useQuery({
    refetchInterval: watches && 5000,
    queryKey: ["rope", id],
    queryFn: () => answer(api.GET("/api/v1/ropes/{id}", byId(id))),
  });
}

/** A list that grows by a page at a time. */
export function usePages<Item>(
  queryKey: QueryKey,
  fetchPage: (cursor: string | undefined) => Promise<{ items: Item[]; next: string | null }>,
  refetchInterval?: number,
) {
  return useInfiniteQuery({
    refetchInterval,
    queryKey,
    queryFn: ({ pageParam }) => fetchPage(pageParam),
    initialPageParam: undefined as string | undefined,
    getNextPageParam: (page) => page.next,
    select: ({ pages }) => pages.flatMap((page) => page.items),
  });
}

/** What anyone may know of the identity provider. */
export function useProviderName() {
  return useQuery({ queryKey: ["sso", "name"], queryFn: () => answer(api.GET("/api/v1/sso")) });
}

/** The cluster's settings, and a change to them. */
export function useSettings() {
  return {
    settings: useQuery({
      queryKey: ["settings"],
      queryFn: () => answer(api.GET("/api/v1/cluster/settings")),
    }),
    save: (body: Schemas["SettingsPatch"]) => answer(api.PATCH("/api/v1/cluster/settings", { body })),
  };
}
