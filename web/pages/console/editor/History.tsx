import { answer, api, type Rope } from "../../common/api";
import { clock, moment, preciseClock } from "../../common/format";
import { usePages, useRope } from "../queries";
import { Loaded, More } from "../ui/states";

export function History({
  rope,
  busy,
  restore,
}: {
  rope: Rope;
  busy: boolean;
  restore: (version: number) => void;
}) {
  const { id } = rope;
  const versions = usePages(["versions", id, rope.version], (cursor) =>
    answer(
      api.GET("/api/v1/ropes/{id}/versions", { params: { path: { id }, query: { cursor, limit: 20 } } }),
    ),
  );
  return (
    <section className="card history" aria-label="History">
      <h2>History</h2>
      <div tabIndex={0} role="group" aria-label="Versions">
        <Loaded query={versions}>
          {(versions) => (
            <ol className="list">
              {versions.map(({ version, summary, author, created_at, duration_s }) => (
                <li key={version}>
                  <span className="number muted">{version}</span>
                  <div>
                    <Summary text={summary} />
                    <p className="muted">
                      {clock(duration_s)} · {author} · {moment(created_at)}
                    </p>
                  </div>
                  {version === rope.version ? (
                    <span className="badge good">Current</span>
                  ) : (
                    <button
                      className="quiet"
                      aria-label={`Restore version ${version}`}
                      disabled={busy}
                      onClick={() => restore(version)}
                    >
                      Restore
                    </button>
                  )}
                </li>
              ))}
            </ol>
          )}
        </Loaded>
        <More pages={versions} />
      </div>
    </section>
  );
}

/** The server's summary of an edit, with times as the editor shows them and titles for ids. */
function Summary({ text }: { text: string }) {
  const parts = text
    .replace(/([\d.]+) s\b/g, (_all, timeS: string) => preciseClock(Number(timeS)))
    .split(/\b([0-9a-z]{26})\b/);
  return <p>{parts.map((part, index) => (index % 2 === 1 ? <Title key={index} id={part} /> : part))}</p>;
}

function Title({ id }: { id: string }) {
  const title = useRope(id).data?.title;
  return title === undefined ? "another title" : `“${title}”`;
}
