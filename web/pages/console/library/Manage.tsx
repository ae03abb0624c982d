import { Download } from "lucide-react";
import { useState } from "react";

import { answer, api, byId, type Rope } from "../../common/api";
import { clock, count, moment, size } from "../../common/format";
import { useChange, useRope } from "../queries";
import { Dialog } from "../ui/Dialog";
import { type Fields, Form, Input } from "../ui/forms";
import { RISKS } from "../ui/RiskBadge";
import { Loaded, Problem } from "../ui/states";
import { Tabs } from "../ui/Tabs";
import { Viewing } from "../viewing/Viewing";
import { Access } from "./Access";
import { Describe } from "./Describe";
import { LIBRARY, ofRope, useLists } from "./items";
import { Original } from "./Original";
import { AddToPlaylist, Delete, Move } from "./Place";
import { Share } from "./Share";
import { Tracks } from "./Tracks";

const TABS = ["Details", "About", "Place", "Share", "Access", "Tracks", "File", "Viewing"] as const;
export type Tab = (typeof TABS)[number];

/** Everything about one title but its cuts. */
export function Manage(props: { rope: Rope; tab: Tab; onClose: () => void }) {
  const { id } = props.rope;
  const current = useRope(id, true);
  const rope = current.data ?? props.rope;
  const [tab, setTab] = useState(props.tab);
  const item = ofRope(rope);
  const access = useLists(item);

  return (
    <Dialog title={rope.title} wide onClose={props.onClose}>
      <Loaded query={{ ...access, error: current.error ?? access.error }}>
        {(access) =>
          access.may_edit ? (
            <>
              <Tabs names={TABS} shown={tab} show={setTab} />
              {tab === "Details" && <Details rope={rope} mayEdit onDeleted={props.onClose} />}
              {tab === "About" && <Describe rope={rope} />}
              {tab === "Place" && (
                <>
                  <Move item={item} />
                  <hr />
                  <AddToPlaylist item={item} />
                </>
              )}
              {tab === "Share" && <Share item={item} />}
              {tab === "Access" && <Access item={item} lists={access} />}
              {tab === "Tracks" && <Tracks rope={rope} />}
              {tab === "File" && <Original rope={rope} onReplacing={props.onClose} />}
              {tab === "Viewing" && <Viewing item={item} durationS={rope.duration_s} />}
            </>
          ) : (
            <>
              <p className="callout">
                You may watch this title. To change or share it, ask {access.creator ?? "an admin"}.
              </p>
              <Details rope={rope} mayEdit={false} onDeleted={props.onClose} />
            </>
          )
        }
      </Loaded>
    </Dialog>
  );
}

function Details({ rope, mayEdit, onDeleted }: { rope: Rope; mayEdit: boolean; onDeleted: () => void }) {
  const { id, title } = rope;
  const rename = useChange(
    (form: Fields) =>
      answer(api.PATCH("/api/v1/ropes/{id}", { ...byId(id), body: { title: form.changed("title", title) } })),
    ...LIBRARY,
  );
  const download = useChange(() => startDownload(rope));
  const video = rope.tracks.find(({ medium }) => medium === "video");
  const sides = [video?.width, video?.height];
  const facts = {
    Length: clock(rope.duration_s),
    Picture: video
      ? ((video.rotation_degrees ?? 0) % 180 === 90 ? sides.reverse() : sides).join(" × ")
      : "None",
    Size: size(rope.size_bytes),
    Added: moment(rope.created_at),
    Version: rope.version,
    Copies: `${rope.replicas} of ${rope.replicas_wanted} wanted`,
  };
  const notes = [...rope.converted, ...rope.left_out];

  return (
    <>
      {mayEdit && (
        <Form change={rename} submit="Rename" inline keep>
          <Input key={title} label="Title" name="title" defaultValue={title} required maxLength={500} />
        </Form>
      )}
      <dl className="facts">
        {Object.entries(facts).map(([name, fact]) => (
          <div key={name}>
            <dt className="muted">{name}</dt>
            <dd>{fact}</dd>
          </div>
        ))}
      </dl>
      {rope.risk && <p className={`callout ${RISKS[rope.risk].tone}`}>{RISKS[rope.risk].meaning}</p>}
      {rope.interrupted && (
        <p className="callout warn">The recording was cut short. What it had stored plays.</p>
      )}
      {notes.length > 0 && (
        <details>
          <summary className="muted">{count(notes.length, "note")} from the upload</summary>
          {notes.map((note, index) => (
            <p key={index} className="muted">
              {note}
            </p>
          ))}
        </details>
      )}
      <div className="row spread">
        <button disabled={download.isPending} onClick={() => download.mutate()}>
          <Download /> Download MP4
        </button>
        {mayEdit && <Delete item={ofRope(rope)} onDeleted={onDeleted} />}
      </div>
      <Problem error={download.error} />
    </>
  );
}

/** Opens the session here, so that a full server is a message and not a broken download. */
async function startDownload({ id, title, tracks }: Rope): Promise<void> {
  const hasSubtitles = tracks.some(({ role }) => role === "subtitles");
  const { mp4_url } = await answer(
    api.POST("/api/v1/sessions", {
      body: { rope: id, original: true, ...(hasSubtitles && { media: ["video", "audio", "text"] }) },
    }),
  );
  // A browser saves only from the page's own origin, and any node serves any ticket.
  const own = mp4_url.slice(mp4_url.lastIndexOf("/stream/"));
  const isServed = (await fetch(own, { method: "HEAD" })).ok;
  const link = Object.assign(document.createElement("a"), { download: `${title}.mp4` });
  // A coordinator without a node serves no media. The file then opens in a tab, to be saved from there.
  Object.assign(link, isServed ? { href: own } : { href: mp4_url, target: "_blank" }).click();
}
