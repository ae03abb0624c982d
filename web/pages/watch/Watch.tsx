import { useEffect, useRef, useState } from "react";

import { hasStatus, messageOf } from "../common/api";
import { Notice, Page } from "../common/page";
import { type Admission, holdSession } from "./session";

/** The player. A new attempt opens a new session and goes on from where the last one was. */
export function Watch({ rope }: { rope: string }) {
  const [attempt, setAttempt] = useState({ number: 0, startS: 0 });
  const retry = (startS: number) => setAttempt({ number: attempt.number + 1, startS });
  return (
    <Page>
      <div className="stage">
        <Attempt key={attempt.number} rope={rope} startS={attempt.startS} retry={retry} />
      </div>
    </Page>
  );
}

function Attempt(props: { rope: string; startS: number; retry: (startS: number) => void }) {
  const { rope, startS } = props;
  const [admission, setAdmission] = useState<Admission>({ kind: "opening" });
  const positionS = useRef(startS);
  const retry = () => props.retry(positionS.current);

  const failed = admission.kind === "failed";
  useEffect(() => {
    if (failed) return undefined;
    const stop = holdSession(rope, setAdmission);
    addEventListener("pagehide", stop);
    return () => {
      removeEventListener("pagehide", stop);
      stop();
    };
  }, [rope, failed]);

  // The back button can revive the page, whose session was stopped when it was left.
  useEffect(() => {
    const revive = (event: PageTransitionEvent) => {
      if (event.persisted) retry();
    };
    addEventListener("pageshow", revive);
    return () => removeEventListener("pageshow", revive);
  });

  const title = admission.kind === "admitted" ? admission.session.title : null;
  useEffect(() => {
    if (title !== null) document.title = `${title} · Ropewalk`;
  }, [title]);

  switch (admission.kind) {
    case "opening":
      return <Notice title="Getting ready…" />;
    case "waiting":
      return (
        <Notice title="There is no room just now">
          <p>The server is busy. Keep this page open, and it will play as soon as it can do so smoothly.</p>
          <p aria-live="off">
            {admission.retryInS > 0 ? `Trying again in ${admission.retryInS} s` : "Trying again…"}
          </p>
        </Notice>
      );
    case "failed":
      return <Failure error={admission.error} retry={retry} />;
    case "admitted":
      return (
        <>
          <video
            src={admission.session.mp4_url}
            controls
            autoPlay
            playsInline
            onLoadedMetadata={({ currentTarget }) => {
              if (startS > 0) currentTarget.currentTime = startS;
            }}
            onTimeUpdate={({ currentTarget }) => {
              positionS.current = currentTarget.currentTime;
            }}
            onError={({ currentTarget }) =>
              setAdmission({ kind: "failed", error: explain(currentTarget.error) })
            }
          />
          <h1>{title}</h1>
        </>
      );
  }
}

function explain(error: MediaError | null): string {
  return error?.code === MediaError.MEDIA_ERR_NETWORK
    ? "The connection to the server was lost."
    : "The browser could not fetch or decode it. It may lack the codec; if so, try another browser.";
}

function Failure({ error, retry }: { error: unknown; retry: () => void }) {
  // The server does not tell a stranger which it is. A link that was cut short is a bad request.
  if (hasStatus(error, 404) || hasStatus(error, 400)) {
    return (
      <Notice role="alert" title="This title is private, or does not exist">
        <p>Check the link, or ask its owner to make it public.</p>
        <a className="button" href="/">
          Go to the library
        </a>
      </Notice>
    );
  }
  return (
    <Notice role="alert" title="This title could not be played">
      <p>{messageOf(error)}</p>
      <button className="primary" onClick={retry}>
        Try again
      </button>
    </Notice>
  );
}
