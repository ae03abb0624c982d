// What stands in for content that is loading, absent or out of reach.

import { CircleOff, CloudOff, type LucideIcon } from "lucide-react";
import { type ReactNode, useEffect } from "react";

import { hasStatus, messageOf } from "../../common/api";

export function Notice(props: { icon: LucideIcon; title: string; alert?: boolean; children?: ReactNode }) {
  return (
    <div className="notice" role={props.alert ? "alert" : "status"}>
      <props.icon />
      <h2>{props.title}</h2>
      {props.children}
    </div>
  );
}

export function Loading() {
  return (
    <div className="notice" role="status">
      <div className="spinner" />
      <span className="unseen">Loading…</span>
    </div>
  );
}

export function Failure({ error, retry }: { error: unknown; retry: () => unknown }) {
  return (
    <Notice icon={CloudOff} title="This could not be loaded" alert>
      <p>{messageOf(error)}</p>
      <button onClick={() => void retry()}>Try again</button>
    </Notice>
  );
}

interface Query<Data> {
  data: Data | undefined;
  error: unknown;
  refetch: () => unknown;
}

/** Shows a query's data once there is some. */
export function Loaded<Data>({
  query,
  children,
}: {
  query: Query<Data>;
  children: (data: Data) => ReactNode;
}) {
  if (hasStatus(query.error, 404)) {
    return (
      <Notice icon={CircleOff} title="This is not here" alert>
        <p>It has been deleted, or is not shared with you.</p>
      </Notice>
    );
  }
  if (query.data !== undefined) return children(query.data);
  return query.error ? <Failure error={query.error} retry={query.refetch} /> : <Loading />;
}

/** Why a change failed, if one did. */
export function Problem({ error }: { error: unknown }) {
  if (!error) return null;
  return (
    <p className="error" role="alert">
      {messageOf(error)}
    </p>
  );
}

interface Pages {
  hasNextPage: boolean;
  isFetchingNextPage: boolean;
  fetchNextPage: () => unknown;
}

export function More({ pages }: { pages: Pages }) {
  if (!pages.hasNextPage) return null;
  return (
    <button className="more" disabled={pages.isFetchingNextPage} onClick={() => void pages.fetchNextPage()}>
      Show more
    </button>
  );
}

/** A page's heading, which is also the tab's title. */
export function Heading({ title, children }: { title: string; children?: ReactNode }) {
  useEffect(() => {
    document.title = `${title} · Ropewalk`;
  }, [title]);
  return (
    <div className="heading row spread">
      <h1>{title}</h1>
      {children && <div className="row">{children}</div>}
    </div>
  );
}
