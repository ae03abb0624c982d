import { useQuery } from "@tanstack/react-query";
import { type ReactNode, useEffect, useRef } from "react";
import { Link } from "wouter";

import { answer, api, byId, type Schemas } from "../../common/api";
import { count, percent, size } from "../../common/format";
import { refresh, useChange } from "../queries";
import { Problem } from "../ui/states";
import { useStore } from "../ui/store";
import { cancel, resume, retry, type Upload, uploads } from "./uploads";

const STAGES = {
  waiting: "Waiting its turn",
  converting: "Converting",
  storing: "Storing",
  copying: "Copying to other disks",
};

/** This browser's uploads, and the jobs that were started elsewhere. */
export function Activity() {
  const own = useStore(uploads);
  const { data: jobs = [] } = useQuery({
    queryKey: ["jobs"],
    queryFn: () => answer(api.GET("/api/v1/jobs", { params: { query: { limit: 30 } } })),
    select: ({ items }) => items.filter(({ state }) => state === "running"),
    refetchInterval: 3000,
  });
  const others = jobs.filter((job) => !own.some(({ id }) => id === job.id));
  if (own.length + others.length === 0) return null;

  return (
    <ul className="card list activity" aria-label="Uploads">
      {own.map((upload) => (
        <UploadRow key={upload.key} upload={upload} />
      ))}
      {others.map((job) => (
        <JobRow key={job.id} job={job} />
      ))}
    </ul>
  );
}

/** For the pages that don't list uploads. */
export function FailedUploads() {
  const failed = useStore(uploads).filter(({ state }) => state === "failed" || state === "needs-file").length;
  return (
    failed > 0 && (
      <p className="callout warn" role="alert">
        {count(failed, "upload")} did not finish. <Link href="/">See why</Link>
      </p>
    )
  );
}

function jobProgress(job: Schemas["Job"] | undefined): { words: string; share?: number } {
  const words = STAGES[job?.stage ?? "storing"];
  return job?.progress
    ? { words: `${words}, ${percent(job.progress)}`, share: job.progress }
    : { words: `${words}…` };
}

function UploadRow({ upload }: { upload: Upload }) {
  const { name, state, sentBytes, sizeBytes } = upload;
  const picker = useRef<HTMLInputElement>(null);
  const share = sentBytes / (sizeBytes || 1);
  const progress = {
    queued: { words: "Waiting", share },
    sending: {
      words: `${upload.retrying ? "Trying again" : "Uploading"}, ${size(sentBytes)} of ${size(sizeBytes)}`,
      share,
    },
    working: jobProgress(upload.job),
    "needs-file": { words: `Stopped at ${percent(share)}. Choose the same file to go on from there.`, share },
    failed: {},
  }[state];
  return (
    <Row name={name} {...progress} error={upload.error}>
      {state === "needs-file" && <button onClick={() => picker.current?.click()}>Choose file</button>}
      <input
        ref={picker}
        type="file"
        hidden
        onChange={({ target }) => target.files?.[0] && resume(upload, target.files[0])}
      />
      {state === "failed" && upload.file && <button onClick={() => retry(upload)}>Try again</button>}
      <button className="quiet" onClick={() => cancel(upload)}>
        {state === "failed" ? "Dismiss" : "Cancel"}
      </button>
    </Row>
  );
}

function JobRow({ job }: { job: Schemas["Job"] }) {
  const stop = useChange(() => answer(api.DELETE("/api/v1/jobs/{id}", byId(job.id))), "jobs");
  // The row goes when the job ends, which may have made a title.
  useEffect(() => () => void refresh("ropes"), []);
  return (
    <Row name={job.title} {...jobProgress(job)} error={stop.error}>
      <button className="quiet" disabled={stop.isPending} onClick={() => stop.mutate()}>
        Cancel
      </button>
    </Row>
  );
}

function Row(props: { name: string; words?: string; share?: number; error: unknown; children: ReactNode }) {
  return (
    <li>
      <div>
        <div className="row spread">
          <strong>{props.name}</strong>
          <span className="muted">{props.words}</span>
        </div>
        {props.words && <progress aria-label={`Progress of ${props.name}`} value={props.share} />}
        <Problem error={props.error} />
      </div>
      {props.children}
    </li>
  );
}
