import { keepPreviousData, useQuery } from "@tanstack/react-query";
import {
  ChevronLeft,
  ChevronRight,
  Clapperboard,
  Ellipsis,
  FolderPlus,
  Scissors,
  SearchX,
  Settings,
  Share2,
  Upload,
} from "lucide-react";
import { useEffect, useRef, useState } from "react";
import { Link, useLocation, useSearchParams } from "wouter";
import { useHistoryState } from "wouter/use-browser-location";

import { answer, api, hasStatus, playerUrl, type Rope } from "../../common/api";
import { day, size } from "../../common/format";
import type { Me } from "../queries";
import { Choices, SearchBox, Toggle } from "../ui/forms";
import { RiskBadge } from "../ui/RiskBadge";
import { Heading, Loaded, Notice } from "../ui/states";
import { Activity } from "./Activity";
import { Collections, Crumbs, Unfinished } from "./Collections";
import { addFolder } from "./folders";
import { Hits, useHits } from "./Hits";
import { useCollection, useCollections, useHasCollections } from "./items";
import { Manage, type Tab } from "./Manage";
import { ManageCollection, NewCollection } from "./ManageCollection";
import { Poster } from "./Poster";
import { addFiles } from "./uploads";
import { useFileDrop } from "./useFileDrop";

const PAGE_TITLES = 24;
const ORDERS = {
  newest: "Newest first",
  oldest: "Oldest first",
  title: "By title",
  duration: "Longest first",
};

/** The address holds the search, and the history the cursors that lead to this page: Back works. */
function useView() {
  const [params] = useSearchParams();
  const [, navigate] = useLocation();
  const cursors = useHistoryState<{ cursors?: string[] } | null>()?.cursors ?? [];
  const order = params.get("sort") ?? "";
  return {
    q: params.get("q") ?? "",
    collection: params.get("in") ?? undefined,
    sort: Object.hasOwn(ORDERS, order) ? (order as keyof typeof ORDERS) : undefined,
    right: params.get("right") === "edit" ? ("edit" as const) : undefined,
    cursors,
    set(name: "q" | "sort" | "right", value: string) {
      const next = new URLSearchParams(params);
      if (value === "") next.delete(name);
      else next.set(name, value);
      navigate(`/?${next.toString()}`, { replace: true });
    },
    turn(cursors: string[]) {
      navigate(`/?${params.toString()}`, { state: { cursors } });
    },
  };
}

export function Library({ me }: { me: Me }) {
  const view = useView();
  const { q, collection, sort, right, cursors } = view;
  const query = {
    q: q.trim() || undefined,
    collection,
    sort,
    right,
    cursor: cursors.at(-1),
    limit: PAGE_TITLES,
  };
  const page = useQuery({
    queryKey: ["ropes", query],
    queryFn: ({ signal }) => answer(api.GET("/api/v1/ropes", { params: { query }, signal })),
    placeholderData: keepPreviousData,
    refetchInterval: ({ state }) => state.data?.items.some(({ recording }) => recording) === true && 5000,
  });
  useEffect(() => {
    scrollTo(0, 0);
  }, [query.cursor, collection]);
  const shown = useCollection(collection).data;
  const search = useHits(query.q);
  const children = useCollections(collection).data ?? [];
  const others = search.data ? search.data.hits.length + search.data.collections.length : children.length;

  const [managed, setManaged] = useState<{ rope: Rope; tab: Tab }>();
  const [dialog, setDialog] = useState<"new" | "manage">();
  const mayEdit = me.role !== "viewer";
  const mayUpload = mayEdit && (collection === undefined || (shown?.kind === "folder" && shown.may_edit));
  const hasCollections = useHasCollections() !== false;
  const [keepsOriginals, setKeepsOriginals] = useState(true);
  const filing = {
    ...(collection && { collection }),
    ...(hasCollections && keepsOriginals && { keep_original: "true" }),
  };
  const upload = (files: Iterable<File>) => addFiles(me.name, files, filing);
  const picker = useRef<HTMLInputElement>(null);
  const chooseFiles = () => picker.current?.click();
  const dragging = useFileDrop((files, folders) => {
    if (!mayUpload) return;
    upload(files);
    for (const folder of folders) void addFolder(me.name, folder, filing);
  });

  return (
    <>
      {shown && <Crumbs collection={shown} />}
      <Heading title={shown?.name ?? "Library"}>
        {shown?.may_edit && (
          <button onClick={() => setDialog("manage")}>
            <Settings /> Manage
          </button>
        )}
        {mayUpload && hasCollections && (
          <button onClick={() => setDialog("new")}>
            <FolderPlus /> New collection
          </button>
        )}
        {mayUpload && (
          <button className="primary" onClick={chooseFiles}>
            <Upload /> Upload
          </button>
        )}
      </Heading>
      <input
        ref={picker}
        type="file"
        multiple
        hidden
        onChange={({ target }) => {
          upload(target.files ?? []);
          // Otherwise choosing the same file again would be no change.
          target.value = "";
        }}
      />
      <div className="stack">
        {shown?.description && <p className="description">{shown.description}</p>}
        <div className="row filters" role="search">
          <SearchBox label="Search titles" value={q} onChange={(q) => view.set("q", q)} />
          <select
            aria-label="Order"
            value={sort ?? (collection ? "" : "newest")}
            onChange={({ target }) => view.set("sort", target.value)}
          >
            {collection && <option value="">In its own order</option>}
            {shown?.kind !== "playlist" && <Choices options={ORDERS} />}
          </select>
          {me.role === "editor" && (
            <Toggle checked={right === "edit"} onChange={(on) => view.set("right", on ? "edit" : "")}>
              Only what I can edit
            </Toggle>
          )}
          {mayUpload && hasCollections && (
            <Toggle checked={keepsOriginals} onChange={setKeepsOriginals}>
              Keep uploaded files
            </Toggle>
          )}
        </div>
        {mayEdit && <Activity />}
        {query.q === undefined && cursors.length === 0 && (
          <>
            {collection === undefined && <Unfinished />}
            <Collections parent={collection} />
          </>
        )}
        {me.role === "admin" && hasStatus(page.error, 503) && (
          <p className="callout warn">
            The <Link href="/cluster">cluster's page</Link> shows what is wrong, also without a quorum.
          </p>
        )}
        <Loaded query={page}>
          {({ items, next }) => (
            <>
              {items.length === 0 ? (
                others === 0 && (
                  <Empty
                    isCollection={collection !== undefined}
                    filtered={query.q !== undefined || right !== undefined || cursors.length > 0}
                    mayUpload={mayUpload}
                  />
                )
              ) : (
                <ul className="titles" aria-label="Titles" aria-busy={page.isPlaceholderData}>
                  {items.map((rope) => (
                    <Card
                      key={rope.id}
                      rope={rope}
                      mayEdit={rope.may_edit}
                      collection={collection}
                      manage={(tab) => setManaged({ rope, tab })}
                    />
                  ))}
                </ul>
              )}
              {(cursors.length > 0 || next !== null) && (
                <nav data-repeats className="row pager" aria-label="Pages">
                  <button disabled={cursors.length === 0} onClick={() => view.turn(cursors.slice(0, -1))}>
                    <ChevronLeft /> Previous
                  </button>
                  <span className="muted" role="status">
                    Page {cursors.length + 1}
                  </span>
                  <button
                    disabled={next === null}
                    onClick={() => {
                      if (next !== null && !page.isPlaceholderData) view.turn([...cursors, next]);
                    }}
                  >
                    Next <ChevronRight />
                  </button>
                </nav>
              )}
            </>
          )}
        </Loaded>
        <Hits search={search} shown={page.data?.items ?? []} />
      </div>
      {managed && <Manage {...managed} onClose={() => setManaged(undefined)} />}
      {dialog === "new" && <NewCollection parent={collection} onClose={() => setDialog(undefined)} />}
      {dialog === "manage" && shown && (
        <ManageCollection collection={shown} onClose={() => setDialog(undefined)} />
      )}
      {dragging && mayUpload && <div className="drop-target">Drop to upload</div>}
    </>
  );
}

function Empty({
  filtered,
  mayUpload,
  isCollection,
}: Record<"filtered" | "mayUpload" | "isCollection", boolean>) {
  return filtered ? (
    <Notice icon={SearchX} title="No title matches">
      <p>A search finds the beginnings of words. Try fewer or shorter ones.</p>
    </Notice>
  ) : (
    <div className="empty">
      <Notice icon={Clapperboard} title={`${isCollection ? "This collection" : "The library"} is empty`}>
        <p>
          {mayUpload
            ? `Drop video or audio files anywhere on this page, or press Upload. ${isCollection ? "They play for whoever may watch this collection." : "They stay private until you share them."}`
            : "Titles appear here once they are public or shared with you."}
        </p>
      </Notice>
    </div>
  );
}

function Card(props: { rope: Rope; collection?: string; mayEdit: boolean; manage: (tab: Tab) => void }) {
  const { rope, collection, mayEdit, manage } = props;
  const { id, title } = rope;
  return (
    <li>
      <a href={playerUrl(id, collection)} title={title}>
        <Poster rope={rope} />
        <strong>{title}</strong>
      </a>
      {rope.risk && <RiskBadge risk={rope.risk} />}
      <p className="muted">
        {day(rope.created_at)} · {size(rope.size_bytes)}
      </p>
      <div className="actions">
        <span className={rope.public ? "badge good" : "badge"}>{rope.public ? "Public" : "Private"}</span>
        {mayEdit && (
          <>
            <Link className="button quiet" href={`/edit/${id}`} aria-label={`Edit ${title}`} title="Edit">
              <Scissors />
            </Link>
            <button
              className="quiet"
              aria-label={`Share ${title}`}
              title="Share"
              onClick={() => manage("Share")}
            >
              <Share2 />
            </button>
          </>
        )}
        <button
          className="quiet"
          aria-label={`Details of ${title}`}
          title="Details"
          onClick={() => manage("Details")}
        >
          <Ellipsis />
        </button>
      </div>
    </li>
  );
}
