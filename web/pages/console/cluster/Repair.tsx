import { useQuery } from "@tanstack/react-query";
import { useState } from "react";

import { answer, api, type Schemas, sentence } from "../../common/api";
import { count } from "../../common/format";
import { refresh, useChange } from "../queries";
import { ask } from "../ui/Dialog";
import { Choices } from "../ui/forms";
import { Problem } from "../ui/states";

/** `backlog` is the most strands that waited for a copy since none did. A `lone` disk can copy nothing. */
export function Repair({
  cluster: { under_replicated, unavailable, repairs },
  backlog,
  lone,
}: {
  cluster: Schemas["ClusterStatus"];
  backlog: number;
  lone: boolean;
}) {
  const short = lone ? 0 : under_replicated - unavailable;
  return (
    <section className="card stack" aria-label="Repair">
      <h2>Repair</h2>
      <Replicas />
      {short + unavailable === 0 && (
        <p className="muted">
          {lone ? "There is nothing to repair." : "Every strand has all the replicas that it should have."}
        </p>
      )}
      {unavailable > 0 && (
        <p className="error">No whole replica to repair from: {count(unavailable, "strand")}</p>
      )}
      {short > 0 && (
        <div>
          <p>Short of a replica: {count(short, "strand")}</p>
          <progress aria-label="Strands repaired" max={backlog} value={backlog - short} />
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

type Counts = Pick<Schemas["ClusterSettings"], "replicas" | "min_replicas">;

/** How many replicas the cluster keeps and requires. Fewer drops copies, so choosing alone changes nothing. */
function Replicas() {
  const settings = useQuery({
    queryKey: ["settings"],
    queryFn: () => answer(api.GET("/api/v1/cluster/settings")),
    refetchInterval: 2000,
  }).data;
  const [chosen, setChosen] = useState<Partial<Counts>>({});
  const change = useChange(async () => {
    const now = await answer(api.GET("/api/v1/cluster/settings"));
    const { replicas = now.replicas } = chosen;
    const question = {
      question: `Keep only ${count(replicas, "replica")}?`,
      consequence: `The other copies are deleted. ${replicas === 1 ? "Any disk that fails then loses titles." : "Fewer disks can then fail before a title is lost."}`,
      verb: "Delete the other copies",
    };
    if (replicas < now.replicas && !(await ask(question))) return;
    await answer(api.PATCH("/api/v1/cluster/settings", { body: chosen }));
    await refresh("settings");
    setChosen({});
  }, "cluster");
  if (settings === undefined) return null;
  const { replicas, min_replicas } = { ...settings, ...chosen };
  const options = (amounts: unknown[], words: (amount: number) => string) =>
    Object.fromEntries(amounts.filter((it) => typeof it === "number").map((it) => [it, words(it)]));
  return (
    <div className="row">
      <select
        aria-label="Replicas of each strand"
        value={replicas}
        onChange={({ target }) => setChosen({ ...chosen, replicas: Number(target.value) })}
      >
        <Choices options={options([1, 2, 3, settings.replicas], (it) => `Keep ${count(it, "replica")}`)} />
      </select>
      <select
        aria-label="Replicas that an upload needs"
        value={min_replicas}
        onChange={({ target: { value } }) =>
          setChosen({ ...chosen, min_replicas: value === "auto" ? value : Number(value) })
        }
      >
        <option value="auto">Uploads need 2, given two devices</option>
        <Choices options={options([1, 2, 3, settings.min_replicas], (it) => `Uploads need ${it}`)} />
      </select>
      {(replicas !== settings.replicas || min_replicas !== settings.min_replicas) && (
        <button disabled={change.isPending} onClick={() => change.mutate()}>
          Apply
        </button>
      )}
      <Problem error={change.error} />
    </div>
  );
}
