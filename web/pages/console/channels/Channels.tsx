import { useQuery } from "@tanstack/react-query";
import { useState } from "react";

import { answer, api, byId, type Schemas } from "../../common/api";
import { moment } from "../../common/format";
import { refresh } from "../queries";
import { Confirm, Dialog } from "../ui/Dialog";
import { Copyable } from "../ui/forms";
import { Heading, Loaded } from "../ui/states";
import { type Channel, Settings } from "./Settings";

const REFRESH_MS = 3000;

const STATES: Record<Schemas["ChannelState"], { words: string; tone: string }> = {
  idle: { words: "Idle", tone: "" },
  recording: { words: "Recording", tone: "good" },
  paused: { words: "Paused", tone: "warn" },
  waiting: { words: "Waiting for its encoder", tone: "warn" },
};

export function Channels() {
  const [changing, setChanging] = useState<Channel | "new">();
  const [settingUp, setSettingUp] = useState<string>();
  const channels = useQuery({
    queryKey: ["channels"],
    queryFn: () => answer(api.GET("/api/v1/channels")),
    refetchInterval: REFRESH_MS,
  });
  const setUp = channels.data?.items.find(({ id }) => id === settingUp);
  return (
    <>
      <Heading title="Channels">
        <button className="primary" onClick={() => setChanging("new")}>
          Add channel
        </button>
      </Heading>
      <div className="stack">
        <section className="card stack" aria-label="Channels">
          <p className="muted">
            A channel is a standing address for a room&apos;s encoder. Each push becomes a title.
          </p>
          <Loaded query={channels}>
            {({ items }) => (
              <ul className="list" aria-label="Channels">
                {items.map((it) => (
                  <Row
                    key={it.id}
                    channel={it}
                    change={() => setChanging(it)}
                    setUp={() => setSettingUp(it.id)}
                  />
                ))}
              </ul>
            )}
          </Loaded>
        </section>
        <Refusals />
      </div>
      {changing && (
        <Settings
          channel={changing === "new" ? undefined : changing}
          onAdded={setSettingUp}
          onClose={() => setChanging(undefined)}
        />
      )}
      {setUp && <Encoder channel={setUp} onClose={() => setSettingUp(undefined)} />}
    </>
  );
}

function Row({ channel, change, setUp }: { channel: Channel; change: () => void; setUp: () => void }) {
  const { id, name, state, reservation } = channel;
  const facts = [
    channel.collection_path ?? "No collection",
    channel.public ? "public" : "private",
    channel.owner,
  ];
  return (
    <li>
      <div>
        <div className="row">
          <a href={`/live/${id}`}>
            <strong>{name}</strong>
          </a>
          <span className={`badge ${STATES[state].tone}`}>{STATES[state].words}</span>
          {reservation === "held" && <span className="badge">Room reserved</span>}
          {reservation === "waiting" && <span className="badge warn">No room reserved yet</span>}
        </div>
        <p className="muted">{facts.join(" · ")}</p>
        {channel.warnings.map((warning) => (
          <p key={warning} className="error">
            {warning}
          </p>
        ))}
      </div>
      <button className="quiet" aria-label={`Encoder of ${name}`} onClick={setUp}>
        Encoder
      </button>
      <button className="quiet" aria-label={`Settings of ${name}`} onClick={change}>
        Settings
      </button>
      <Confirm
        quiet
        button="Remove"
        label={`Remove ${name}`}
        question={`Remove “${name}”?`}
        consequence="Its key and its page stop working. Its titles stay."
        verb="Remove for good"
        action={() => answer(api.DELETE("/api/v1/channels/{id}", byId(id))).then(() => refresh("channels"))}
      />
    </li>
  );
}

/** What to paste into an encoder. */
function Encoder({ channel, onClose }: { channel: Channel; onClose: () => void }) {
  const { id, key, rtmp_url, rtmps_url } = channel;
  const server = (url: string) => url.slice(0, -key.length - 1);
  return (
    <Dialog title={`Encoder of ${channel.name}`} onClose={onClose}>
      {rtmp_url === null ? (
        <p>
          RTMP is off. To use OBS, start the server with <code>--rtmp-listen 0.0.0.0:1935</code>.
        </p>
      ) : (
        <>
          <p className="muted">
            In OBS, open Settings, then Stream, and choose the service Custom. Use H.264 and AAC, at up to{" "}
            {Math.floor(channel.max_bitrate_bps / 1000)} kbit/s together, with a keyframe every 2 s.
          </p>
          <Copyable label="Server" text={server(rtmp_url)} />
          {rtmps_url !== null && rtmps_url !== rtmp_url && (
            <Copyable label="Server with TLS" text={server(rtmps_url)} />
          )}
          <Copyable label="Stream key" text={key} />
        </>
      )}
      <Copyable label="Address for HTTP PUT" text={channel.push_url} />
      <Copyable label="Page for viewers" text={channel.live_url} />
      <Confirm
        button="Change the key"
        question="Change the key?"
        consequence="The encoder is refused at its next push until it has the new key."
        verb="Change it"
        action={() => answer(api.POST("/api/v1/channels/{id}/key", byId(id))).then(() => refresh("channels"))}
      />
    </Dialog>
  );
}

function Refusals() {
  const refusals = useQuery({
    queryKey: ["refused pushes"],
    queryFn: () => answer(api.GET("/api/v1/refused-pushes")),
    refetchInterval: REFRESH_MS,
  });
  return (
    <section className="card stack" aria-label="Refused pushes">
      <h2>Refused pushes</h2>
      <Loaded query={refusals}>
        {({ items }) =>
          items.length === 0 ? (
            <p className="muted">None has been refused.</p>
          ) : (
            <ul className="list">
              {items.map(({ at, from, name, reason }) => (
                <li key={at + reason}>
                  <div>
                    <strong>{name ?? "Unknown key"}</strong>
                    <p className="muted">{[moment(at), from, reason].filter(Boolean).join(" · ")}</p>
                  </div>
                </li>
              ))}
            </ul>
          )
        }
      </Loaded>
    </section>
  );
}
