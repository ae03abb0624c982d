import "./cluster.css";

import { useQuery } from "@tanstack/react-query";
import { CircleCheck, Info, TriangleAlert } from "lucide-react";
import { type ReactNode, useState } from "react";

import { answer, api, messageOf, type Schemas, sentence } from "../../common/api";
import { count, size } from "../../common/format";
import { queries } from "../queries";
import { Choices } from "../ui/forms";
import { Prose } from "../ui/Prose";
import { Heading, Loaded } from "../ui/states";
import { AtRisk } from "./AtRisk";
import { Chart } from "./Chart";
import { Coordinators } from "./Coordinators";
import { Node } from "./Node";
import { Repair } from "./Repair";

const POLL_MS = 2000;
const SAMPLES_MAX = 900;
const RATES = { 2: "at 2 Mbit/s", 4: "at 4 Mbit/s", 8: "at 8 Mbit/s", 25: "at 25 Mbit/s" };

/** The cluster now, and what this page has seen of it. */
interface Watched {
  cluster: Schemas["ClusterStatus"];
  samples: { timeS: number; sessions: number; headroom: number }[];
  /** The most strands that waited for a copy since none did. */
  backlog: number;
}

const sum = <Item,>(items: Item[], of: (item: Item) => number) =>
  items.reduce((sum, item) => sum + of(item), 0);
const workingDisks = ({ nodes }: Schemas["ClusterStatus"]) =>
  nodes.flatMap(({ disks }) => disks).filter(({ fault }) => fault === null);

async function look(): Promise<Watched> {
  const cluster = await answer(api.GET("/api/v1/cluster", { signal: AbortSignal.timeout(15_000) }));
  const before = queries.getQueryData<Watched>(["cluster"]);
  const disks = workingDisks(cluster);
  const sample = {
    timeS: Date.now() / 1000,
    sessions: sum(cluster.nodes, ({ sessions }) => sessions),
    headroom: sum(disks, ({ headroom }) => headroom) / (disks.length || 1),
  };
  const copyable = cluster.under_replicated - cluster.unavailable;
  return {
    cluster,
    samples: [...(before?.samples ?? []), sample].slice(-SAMPLES_MAX),
    backlog: copyable && Math.max(copyable, before?.backlog ?? 0),
  };
}

export function Cluster() {
  const watched = useQuery({ queryKey: ["cluster"], queryFn: look, refetchInterval: POLL_MS, retry: false });
  const stale = watched.data?.cluster.quorum?.holds === false;
  return (
    <>
      <Heading title="Cluster">
        {watched.data && <span className="muted">Ropewalk {watched.data.cluster.release}</span>}
        {watched.data && (
          <span className={watched.error || stale ? "badge bad" : "badge good"}>
            {watched.error ? "Out of date" : stale ? "May be out of date" : "Live"}
          </span>
        )}
      </Heading>
      <Loaded query={watched}>{(data) => <Overview {...data} error={watched.error} />}</Loaded>
    </>
  );
}

function Overview({ cluster, samples, backlog, error }: Watched & { error: unknown }) {
  const problems = error ? [`${messageOf(error)} These are the last figures that came.`] : cluster.problems;
  const timesS = samples.map(({ timeS }) => timeS);
  // With one disk every title lacks a second copy, which a notice says once.
  const lone = sum(cluster.nodes, ({ disks }) => disks.length) === 1;
  return (
    <div className="stack">
      <div className={`callout verdict ${problems.length > 0 ? "bad" : "good"}`} role="status">
        {problems.length > 0 ? <TriangleAlert /> : <CircleCheck />}
        <div>
          {problems.length === 0 && <p>All is well.</p>}
          {problems.map((problem, index) => (
            <p key={index}>
              <Prose text={sentence(problem)} />
            </p>
          ))}
        </div>
      </div>
      {cluster.notices?.map((notice) => (
        <div key={notice} className="callout note" role="note">
          <Info />
          <p>
            <Prose text={sentence(notice)} />
          </p>
        </div>
      ))}
      {(lone ? cluster.unavailable : cluster.under_replicated) > 0 && (
        <AtRisk cluster={cluster} lone={lone} />
      )}
      <Figures cluster={cluster} />
      <div className="pair">
        <Chart label="Sessions" timesS={timesS} values={samples.map(({ sessions }) => sessions)} top={4} />
        <Chart
          label="Mean disk headroom"
          timesS={timesS}
          values={samples.map(({ headroom }) => headroom * 100)}
          top={100}
          unit="%"
        />
        <Coordinators cluster={cluster} />
        <Repair cluster={cluster} backlog={backlog} lone={lone} />
      </div>
      <h2 className="section">Nodes and disks</h2>
      {cluster.nodes.length === 0 && (
        <p className="callout">No node has joined yet, so there is nowhere to keep media.</p>
      )}
      {cluster.nodes.map((node) => (
        <Node key={node.id} node={node} cluster={cluster} />
      ))}
    </div>
  );
}

function Figures({ cluster }: { cluster: Schemas["ClusterStatus"] }) {
  const [megabits, setMegabits] = useState("4");
  const nodes = cluster.nodes.filter(({ fault }) => fault === null);
  const disks = workingDisks(cluster);
  const networkBps = sum(nodes, (node) => (node.network_bps ?? Infinity) - node.network_booked_bps);
  // No session opens without a quorum.
  const roomBps = cluster.quorum?.holds === false ? 0 : Math.min(cluster.headroom_bps, networkBps);
  const room = Math.max(0, Math.floor(roomBps / (Number(megabits) * 1e6)));
  // Directories on one device report the same free space.
  const devices = [...new Map(disks.map((disk) => [`${disk.node} ${disk.device}`, disk])).values()];
  return (
    <dl className="figures">
      <Figure name="Watching now" value={sum(nodes, ({ sessions }) => sessions).toLocaleString()}>
        on {count(nodes.length, "node")}
      </Figure>
      <Figure name="More viewers that fit" value={room === 0 ? "None" : `≈ ${room.toLocaleString()}`}>
        <select
          aria-label="Bitrate of a viewer"
          value={megabits}
          onChange={({ target }) => setMegabits(target.value)}
        >
          <Choices options={RATES} />
        </select>
      </Figure>
      <Figure name="Titles" value={cluster.ropes.toLocaleString()}>
        {size(sum(disks, ({ stored_bytes }) => stored_bytes))} with replicas
      </Figure>
      <Figure name="Free space" value={size(sum(devices, ({ free_bytes }) => free_bytes))}>
        of {size(sum(devices, ({ capacity_bytes }) => capacity_bytes))} on {count(disks.length, "disk")}
      </Figure>
    </dl>
  );
}

function Figure({ name, value, children }: { name: string; value: string; children: ReactNode }) {
  return (
    <div className="card">
      <dt className="muted">{name}</dt>
      <dd className="figure">{value}</dd>
      <dd className="muted">{children}</dd>
    </div>
  );
}
