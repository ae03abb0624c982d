import { HardDrive, Server } from "lucide-react";

import { answer, api, byId, type Schemas, sentence } from "../../common/api";
import { count, moment, percent, size } from "../../common/format";
import { refresh, useChange } from "../queries";
import { Confirm } from "../ui/Dialog";
import { Meter } from "../ui/Meter";
import { Problem } from "../ui/states";
import { toast } from "../ui/toasts";

export const hostOf = (url: string) => url.replace(/^https?:\/\//, "");
const megabits = (bps: number) => Math.round(bps / 1e6).toLocaleString();

type Condition = Schemas["DiskCondition"] | undefined;

export function Node({ node, cluster }: { node: Schemas["NodeStatus"]; cluster: Schemas["ClusterStatus"] }) {
  const name = hostOf(node.url);
  const { memory_bytes, memory_used_bytes, network_bps, network_booked_bps } = node;
  return (
    <section className="card node" aria-label={`Node ${name}`}>
      <div className="unit">
        <div>
          <div className="row">
            <Server />
            <h3>{name}</h3>
            <Health fault={node.fault} draining={node.draining} broken="Absent" />
          </div>
          <p className="muted">
            {count(node.sessions, "session")}
            {node.zone && ` · zone ${node.zone}`}
          </p>
        </div>
        {node.fault === null ? (
          <>
            <Meter
              label="Memory"
              share={memory_used_bytes / memory_bytes}
              words={`${size(memory_used_bytes)} of ${size(memory_bytes)}`}
            />
            <Meter
              label="Network"
              share={network_bps ? network_booked_bps / network_bps : 0}
              words={
                network_bps
                  ? `${megabits(network_booked_bps)} of ${megabits(network_bps)} Mbit/s`
                  : `${megabits(network_booked_bps)} Mbit/s, no limit`
              }
            />
          </>
        ) : (
          <p className="error fault">{sentence(node.fault)}</p>
        )}
        <div className="row end">
          <Drain kind="nodes" id={node.id} name={`node ${name}`} draining={node.draining} />
        </div>
      </div>
      <ul aria-label="Disks">
        {node.disks.map((disk) => (
          <Disk key={disk.id} disk={disk} condition={cluster.disk_conditions?.[disk.id]} />
        ))}
      </ul>
    </section>
  );
}

function Disk({ disk, condition }: { disk: Schemas["DiskStatus"]; condition: Condition }) {
  const { id, path, free_bytes, capacity_bytes } = disk;
  const scrub = useChange(async () => {
    await answer(api.POST("/api/v1/cluster/disks/{id}/scrub", byId(id)));
    toast(`Checking every block on ${path}, in spare time.`);
  }, "cluster");
  const scrubbed = disk.scrubbed_at === null ? "not yet scrubbed" : `scrubbed ${moment(disk.scrubbed_at)}`;
  return (
    <li className="unit">
      <div>
        <div className="row">
          <HardDrive />
          <strong>{path}</strong>
          {condition?.write_fault && <span className="badge bad">Read-only</span>}
          {(!condition?.write_fault || disk.draining) && (
            <Health fault={disk.fault} draining={disk.draining} broken="Failed" />
          )}
          {condition?.measurement_warning && <span className="badge warn">Speed assumed</span>}
          {disk.scrubbing && <span className="badge warn">Scrubbing</span>}
        </div>
        <p className="muted">
          {count(disk.sessions, "session")} · {count(disk.strands, "strand")}, {size(disk.stored_bytes)} ·{" "}
          {scrubbed}
        </p>
        <Problem error={scrub.error} />
      </div>
      {disk.fault === null ? (
        <>
          <Meter label="Disk time" share={1 - disk.headroom} words={`${percent(disk.headroom)} headroom`} />
          <Meter label="Space" share={1 - free_bytes / capacity_bytes} words={`${size(free_bytes)} free`} />
        </>
      ) : (
        <p className="error fault">{sentence(disk.fault)}</p>
      )}
      <div className="row end">
        <button
          aria-label={`Scrub ${path}`}
          disabled={scrub.isPending || disk.scrubbing || disk.fault !== null}
          onClick={() => scrub.mutate()}
        >
          Scrub
        </button>
        <Drain kind="disks" id={id} name={`disk ${path}`} draining={disk.draining} />
        {disk.draining && disk.strands === 0 && (
          <Confirm
            button="Remove"
            label={`Remove disk ${path}`}
            question={`Remove disk ${path}?`}
            consequence="It holds nothing any more. The cluster stops using it, and you can take it out."
            verb="Remove the disk"
            action={() =>
              answer(api.DELETE("/api/v1/cluster/disks/{id}", byId(id))).then(() => refresh("cluster"))
            }
          />
        )}
      </div>
    </li>
  );
}

function Health({ fault, draining, broken }: { fault: string | null; draining: boolean; broken: string }) {
  if (fault !== null) return <span className="badge bad">{broken}</span>;
  return draining ? (
    <span className="badge warn">Draining</span>
  ) : (
    <span className="badge good">Healthy</span>
  );
}

function Drain({
  kind,
  id,
  name,
  draining,
}: {
  kind: "nodes" | "disks";
  id: string;
  name: string;
  draining: boolean;
}) {
  const route = `/api/v1/cluster/${kind}/{id}/drain` as const;
  const stop = useChange(() => answer<unknown>(api.DELETE(route, byId(id))), "cluster");
  if (draining) {
    return (
      <>
        <button aria-label={`Stop draining ${name}`} disabled={stop.isPending} onClick={() => stop.mutate()}>
          Stop draining
        </button>
        <Problem error={stop.error} />
      </>
    );
  }
  return (
    <Confirm
      button="Drain"
      label={`Drain ${name}`}
      question={`Drain ${name}?`}
      consequence="Its media moves to other disks in spare time, and it takes no new uploads. Viewers keep watching, and you can stop at any time."
      verb="Start draining"
      action={() => answer<unknown>(api.POST(route, byId(id))).then(() => refresh("cluster"))}
    />
  );
}
