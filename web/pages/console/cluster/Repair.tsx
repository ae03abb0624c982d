import { useQuery } from "@tanstack/react-query";
import { useState } from "react";

import { answer, api, type Schemas, sentence } from "../../common/api";
import { count } from "../../common/format";
import { useChange } from "../queries";
import { Choices } from "../ui/forms";
import { Problem } from "../ui/states";

/** `backlog` is the most strands that lacked a replica since none did. */
export function Repair({
  cluster: { under_replicated, unavailable, repairs },
  backlog,
}: {
  cluster: Schemas["Cluster"];
  backlog: number;
}) {
  return (
    <section className="card stack" aria-label="Repair">
      <div className="row spread">
        <h2>Repair</h2>
        <Replicas />
      </div>
      {under_replicated === 0 ? (
        <p className="muted">Every strand has all the replicas that it should have.</p>
      ) : (
        <div>
          <p>
            Short of a replica: {count(under_replicated, "strand")}
            {unavailable > 0 && (
              <span className="error">, {unavailable.toLocaleString()} with none at all</span>
            )}
          </p>
          <progress aria-label="Strands repaired" max={backlog} value={backlog - under_replicated} />
        </div>
      )}
      {repairs.map((repair, index) => (
        <p key={index} className="muted">
          {sentence(repair)}
        </p>
      ))}
    </section>
  );
}

/** How many replicas the cluster keeps. Lowering it drops copies, so choosing alone changes nothing. */
function Replicas() {
  const wanted = useQuery({
    queryKey: ["settings"],
    queryFn: () => answer(api.GET("/api/v1/cluster/settings")),
  }).data?.replicas;
  const [chosen, setChosen] = useState<number>();
  const change = useChange(
    () => answer(api.PATCH("/api/v1/cluster/settings", { body: { replicas: chosen } })),
    "settings",
    "cluster",
  );
  if (wanted === undefined) return null;
  const options = Object.fromEntries(
    [1, 2, 3, wanted].map((amount) => [amount, `Keep ${count(amount, "replica")}`]),
  );
  return (
    <div className="row">
      <select
        aria-label="Replicas of each strand"
        value={chosen ?? wanted}
        onChange={({ target }) => setChosen(Number(target.value))}
      >
        <Choices options={options} />
      </select>
      {(chosen ?? wanted) !== wanted && <button onClick={() => change.mutate()}>Apply</button>}
      <Problem error={change.error} />
    </div>
  );
}
