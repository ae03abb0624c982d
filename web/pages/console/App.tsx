import { CircleUserRound, Compass, LogOut } from "lucide-react";
import { lazy, Suspense, useEffect, useRef } from "react";
import { Link, Route, Switch, useLocation } from "wouter";

import { answer, api, messageOf } from "../common/api";
import { Library } from "./library/Library";
import { Trash } from "./library/Trash";
import { FailedUploads } from "./library/Activity";
import { restoreUploads } from "./library/uploads";
import { Account } from "./people/Account";
import { People } from "./people/People";
import { SignIn } from "./people/SignIn";
import { type Me, useMe, useProviderName } from "./queries";
import { Boundary } from "./ui/Boundary";
import { Questions } from "./ui/Dialog";
import { Loaded, Loading, Notice } from "./ui/states";
import { toast, Toasts } from "./ui/toasts";

const Editor = lazy(async () => ({ default: (await import("./editor/Editor")).Editor }));
const Cluster = lazy(async () => ({ default: (await import("./cluster/Cluster")).Cluster }));
const Sites = lazy(async () => ({ default: (await import("./sites/Sites")).Sites }));
const Channels = lazy(async () => ({ default: (await import("./channels/Channels")).Channels }));
const Viewers = lazy(async () => ({ default: (await import("./viewing/Viewers")).Viewers }));
const Reference = lazy(async () => ({ default: (await import("./reference/Reference")).Reference }));

const PAGES = /^\/(|trash|channels|cluster|people|sites|viewers|account|reference|edit\/[^/]+)$/;

export function App() {
  const me = useMe();
  const [path] = useLocation();
  const main = useRef<HTMLElement>(null);

  // A screen reader follows the focus to the new page, as it would after a real navigation.
  const shown = useRef(path);
  useEffect(() => {
    if (shown.current === path) return;
    shown.current = path;
    main.current?.focus();
    scrollTo(0, 0);
  }, [path]);

  return (
    <>
      <Masthead me={me.data} path={path} />
      <main ref={main} tabIndex={-1}>
        {me.data && path !== "/" && <FailedUploads />}
        <Boundary key={path}>
          <Suspense fallback={<Loading />}>
            {!PAGES.test(path) ? (
              <Elsewhere
                title="There is no such page"
                advice="Check the address, or the link that led here."
              />
            ) : path === "/reference" ? (
              <Reference />
            ) : (
              <Loaded query={me}>{(me) => (me === null ? <SignIn /> : <Pages me={me} />)}</Loaded>
            )}
          </Suspense>
        </Boundary>
      </main>
      <Questions />
      <Toasts />
    </>
  );
}

function Pages({ me }: { me: Me }) {
  useEffect(() => restoreUploads(me.name), [me.name]);
  const isAdmin = me.role === "admin";
  return (
    <Switch>
      <Route path="/">
        <Library me={me} />
      </Route>
      <Route path="/account">
        <Account me={me} />
      </Route>
      {me.role !== "viewer" && <Route path="/edit/:id">{({ id }) => <Editor key={id} id={id} />}</Route>}
      {me.role !== "viewer" && <Route path="/trash" component={Trash} />}
      {me.role !== "viewer" && <Route path="/channels" component={Channels} />}
      {me.role !== "viewer" && (
        <Route path="/sites">
          <Sites me={me} />
        </Route>
      )}
      {isAdmin && <Route path="/viewers" component={Viewers} />}
      {isAdmin && <Route path="/cluster" component={Cluster} />}
      {isAdmin && (
        <Route path="/people">
          <People me={me} />
        </Route>
      )}
      <Route>
        <Elsewhere
          title="Your role does not include this page"
          advice="An admin can give you another role."
        />
      </Route>
    </Switch>
  );
}

function Elsewhere({ title, advice }: { title: string; advice: string }) {
  return (
    <>
      <h1 className="unseen">Ropewalk</h1>
      <Notice icon={Compass} title={title}>
        <p>{advice}</p>
        <Link className="button" href="/">
          Go to the library
        </Link>
      </Notice>
    </>
  );
}

function Masthead({ me, path }: { me: Me | null | undefined; path: string }) {
  const current = (href: string) => (href === path ? "page" : undefined);
  const link = (href: string, name: string) => (
    <Link href={href} aria-current={current(href)}>
      {name}
    </Link>
  );
  const hasProvider = Boolean(useProviderName().data?.name);
  // Loading the page anew leaves nothing of this user behind.
  const signOut = () =>
    answer(api.POST("/api/v1/logout")).then(
      () => location.assign(hasProvider ? "/api/v1/sso/logout" : "/"),
      (error: unknown) => toast(messageOf(error)),
    );

  return (
    <header className="masthead">
      <Link className="brand" href="/">
        <img src="/icon.svg" alt="" width={28} height={28} />
        Ropewalk
      </Link>
      <nav aria-label="Console">
        {link("/", me === null ? "Sign in" : "Library")}
        {me && me.role !== "viewer" && link("/trash", "Trash")}
        {me && me.role !== "viewer" && link("/channels", "Channels")}
        {me?.role === "admin" && link("/cluster", "Cluster")}
        {me?.role === "admin" && link("/people", "People")}
        {me?.role === "admin" && link("/viewers", "Viewers")}
        {me && me.role !== "viewer" && link("/sites", "Sites")}
        {link("/reference", "API")}
      </nav>
      {me && (
        <div className="me">
          <Link
            className="button quiet"
            href="/account"
            aria-label={`Account of ${me.name}`}
            aria-current={current("/account")}
          >
            <CircleUserRound />
            <span>{me.name}</span>
          </Link>
          <button className="quiet" aria-label="Sign out" title="Sign out" onClick={() => void signOut()}>
            <LogOut />
          </button>
        </div>
      )}
    </header>
  );
}
