// A collection's page, and the links from a title to those around it.

import {
  answer,
  api,
  byId,
  type Collection,
  extraUrl,
  hasRole,
  messageOf,
  playerUrl,
  type Rope,
} from "../common/api";
import { clock, count } from "../common/format";
import { element, fill } from "./dom";
import * as notices from "./notices";

/** The collection that the page's address names, if it is a collection's page. */
export const shownCollection = /^\/\w+\/collection\/([^/]+)/.exec(location.pathname)?.[1];

export function openCollection(parent: Element, id: string): void {
  document.body.classList.add("collection");
  answer(api.GET("/api/v1/collections/{id}", byId(id))).then(
    (collection) => {
      document.title = `${collection.name} · Ropewalk`;
      const above = collection.ancestors.map((it) =>
        element("a", { href: playerUrl(`collection/${it.id}`) }, it.name),
      );
      fill(
        parent,
        above.length > 0 && element("nav", { class: "crumbs", "aria-label": "Collections above" }, ...above),
        element("h1", {}, collection.name),
        element("p", { class: "description" }, collection.description),
        pages("Collections", childRow, (cursor) =>
          answer(api.GET("/api/v1/collections", { params: { query: { parent: id, cursor } } })),
        ),
        pages(
          "Titles",
          (rope: Rope) => titleRow(rope, id),
          (cursor) => answer(api.GET("/api/v1/ropes", { params: { query: { collection: id, cursor } } })),
        ),
      );
    },
    (error: unknown) => {
      const notice = notices.failure(error, () => openCollection(parent, id), "collection");
      fill(
        parent,
        element("h1", { class: "unseen" }, "Collection"),
        element("div", { class: "stage" }, notice),
      );
    },
  );
}

function childRow({ id, name, ropes }: Collection): HTMLElement {
  const size = element("span", { class: "muted" }, ropes > 0 && count(ropes, "title"));
  return element("a", { href: playerUrl(`collection/${id}`) }, element("strong", {}, name), size);
}

function titleRow(rope: Rope, collection: string): HTMLElement {
  return element(
    "a",
    { href: playerUrl(rope.id, collection) },
    hasRole(rope, "poster") &&
      element("img", { loading: "lazy", alt: "", src: extraUrl(rope, "poster.jpg") }),
    element("strong", {}, rope.title),
    element("span", { class: "muted" }, rope.recording ? "Live" : clock(rope.duration_s)),
  );
}

/** A list that grows by a page at a time. */
function pages<Item>(
  name: string,
  row: (item: Item) => HTMLElement,
  fetchPage: (cursor?: string) => Promise<{ items: Item[]; next: string | null }>,
): HTMLElement {
  const [list, end] = [element("ol", { class: "entries", "aria-label": name }), element("div")];
  function load(cursor?: string): void {
    const button = (words: string, from?: string) => element("button", { click: () => load(from) }, words);
    fill(end);
    fetchPage(cursor).then(
      ({ items, next }) => {
        list.append(...items.map((item) => element("li", {}, row(item))));
        fill(end, next !== null && button("Show more", next));
      },
      (error: unknown) =>
        fill(end, element("p", { role: "alert" }, messageOf(error)), button("Try again", cursor)),
    );
  }
  load();
  return element("div", {}, list, end);
}

/** Links to the titles before and after `rope`, in the collection that the address names or else in its own. */
export function neighbours(rope: Rope): HTMLElement {
  const links = element("nav", { class: "neighbours", "aria-label": "In this collection", hidden: true });
  const query = { collection: new URLSearchParams(location.search).get("collection") ?? undefined };
  if (query.collection === undefined && !rope.collection) return links;
  answer(api.GET("/api/v1/ropes/{id}/neighbours", { params: { path: { id: rope.id }, query } })).then(
    ({ collection, previous, next }) => {
      if (collection === null) return;
      const link = (rel: string, words: string, to: typeof next) =>
        to !== null &&
        element(
          "a",
          { class: "button", rel, href: playerUrl(to.id, collection.id) },
          element("span", {}, `${words}: ${to.title}`),
        );
      const all = element(
        "a",
        { class: "button", href: playerUrl(`collection/${collection.id}`) },
        element("span", {}, collection.name),
      );
      fill(links, link("prev", "Previous", previous), all, link("next", "Next", next));
      links.hidden = false;
    },
    (error: unknown) => {
      fill(
        links,
        element("p", { class: "muted" }, `The titles around this one are not known. ${messageOf(error)}`),
      );
      links.hidden = false;
    },
  );
  return links;
}
