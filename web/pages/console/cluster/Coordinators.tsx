import { type Schemas, sentence } from "../../common/api";
import { count } from "../../common/format";
import { Prose } from "../ui/Prose";
import { hostOf } from "./Node";

const ROLES = { leader: "badge good", follower: "badge", learner: "badge warn" };

function margin({ holds, voters, working_voters, may_fail }: Schemas["Quorum"]): string {
  if (holds && voters === 1) return "There is one voter. If it fails, uploads and new sessions stop.";
  const working = `${working_voters} of ${count(voters, "voter")} working`;
  if (!holds) return `No quorum: ${working}.`;
  return `${working}. ${may_fail === 0 ? "No" : may_fail} more may fail.`;
}

export function Coordinators({ cluster }: { cluster: Schemas["ClusterStatus"] }) {
  const { coordinators, quorum, cluster_version: version } = cluster;
  return (
    <section className="card stack" aria-label="Coordinators">
      <h2>Coordinators</h2>
      {quorum && <p className={quorum.holds ? "muted" : "error"}>{margin(quorum)}</p>}
      <ul className="list">
        {coordinators.map(({ id, url, role }) => {
          const health = quorum?.coordinators.find((health) => health.id === id);
          return (
            <li key={id}>
              <div>{hostOf(url)}</div>
              {health?.fault ? (
                <span className="badge bad" title={sentence(health.fault)}>
                  {health.reachable ? "out of service" : "unreachable"}
                </span>
              ) : (
                <span className={ROLES[role]}>{role}</span>
              )}
            </li>
          );
        })}
      </ul>
      {version && <Versions version={version} />}
    </section>
  );
}

function Versions({
  version: { active, newest, members, obstacles },
}: {
  version: Schemas["ClusterVersion"];
}) {
  return (
    <details>
      <summary className="muted">
        Cluster version {active}
        {newest > active && `, not yet raised to ${newest}`}
      </summary>
      {members.map(({ url, release, supports }) => (
        <p key={url} className="muted">
          {hostOf(url)} runs {release}
          {supports && `, and supports versions ${supports.min} to ${supports.max}`}.
        </p>
      ))}
      {obstacles.map((obstacle) => (
        <p key={obstacle} className="muted">
          <Prose text={`${obstacle}.`} />
        </p>
      ))}
    </details>
  );
}
