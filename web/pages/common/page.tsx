import type { ReactNode } from "react";
import { createRoot } from "react-dom/client";

export function mount(app: ReactNode): void {
  createRoot(document.body).render(app);
}

/** The frame of every page. */
export function Page({ actions, children }: { actions?: ReactNode; children: ReactNode }) {
  return (
    <>
      <header className="masthead">
        <a className="brand" href="/">
          <img src="/icon.svg" alt="" width={28} height={28} />
          Ropewalk
        </a>
        {actions}
      </header>
      <main>{children}</main>
    </>
  );
}

/** What stands in for content that is loading, absent or out of reach. */
export function Notice(props: { title: string; role?: "status" | "alert"; children?: ReactNode }) {
  return (
    <div className="notice" role={props.role ?? "status"}>
      <h2>{props.title}</h2>
      {props.children}
    </div>
  );
}
