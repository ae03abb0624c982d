import { answer, api, type Rope } from "../../common/api";
import { clock, moment } from "../../common/format";
import { usePages } from "../queries";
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
  const versions = usePages(["versions", id], (cursor) =>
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
                    <p>{summary}</p>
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
