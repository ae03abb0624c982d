import { Download, Trash2 } from "lucide-react";
import { useId } from "react";

import { answer, api, byId, extraUrl, type Rope, type Schemas } from "../../common/api";
import { languageName, parseTime, trackName } from "../../common/format";
import { useChange } from "../queries";
import { ask } from "../ui/Dialog";
import { Choices, type Fields, Form, Input } from "../ui/forms";
import { Problem } from "../ui/states";
import { Poster } from "./Poster";
import { trackLabel } from "./trackLabel";

const LANGUAGES = "ar bn cs da de el en es fi fr he hi id it ja ko nl no pl pt ru sv tr uk vi zh".split(" ");
const SUBTITLES = ".srt,.vtt,.ass,.ssa,.ttml,.dfxp,.sbv";
const IMAGES = "image/jpeg,image/png";

/** The options of a call whose body is a file, which the description can only call a string. */
function fileBody(file: File) {
  return { body: "", bodySerializer: () => file, headers: { "Content-Type": "application/octet-stream" } };
}

function describe(track: Schemas["Track"]): string {
  const { width, height, channels, medium, codec, rendition_of } = track;
  const facts = [
    trackName(track),
    width && `${width} × ${height ?? 0}`,
    channels && ({ 1: "mono", 2: "stereo" }[channels] ?? `${channels} channels`),
    (medium === "video" || medium === "audio") && codec,
    typeof rendition_of === "number" && "rendition",
  ];
  return facts.filter(Boolean).join(" · ");
}

export function Tracks({ rope }: { rope: Rope }) {
  const path = { id: rope.id };
  const languages = useId();
  const shown = ["rope", "ropes", "versions"];
  const subtitles = useChange(
    async (form: Fields) => {
      const language = form.text("language").trim();
      const { tracks } = await answer(api.GET("/api/v1/ropes/{id}", byId(rope.id)));
      const old = tracks.find(
        (it) =>
          it.role === "subtitles" &&
          !it.name &&
          languageName(it.language ?? "und") === languageName(language),
      );
      const question = {
        question: `Replace the ${languageName(language)} subtitles?`,
        consequence: "The title has some already. The editor's history can bring them back.",
        verb: "Replace them",
      };
      if (old && !(await ask(question))) return;
      const params = { path, query: { language: old?.language ?? language } };
      await answer(api.POST("/api/v1/ropes/{id}/subtitles", { params, ...fileBody(form.file("file")) }));
    },
    ...shown,
  );
  const poster = useChange(
    (form: Fields) =>
      answer(api.PUT("/api/v1/ropes/{id}/poster", { params: { path }, ...fileBody(form.file("file")) })),
    ...shown,
  );
  const slide = useChange(
    async (form: Fields) => {
      const at_s = parseTime(form.text("at"));
      if (at_s === undefined) throw new Error("Give the time as in 1:30.");
      await answer(
        api.POST("/api/v1/ropes/{id}/slides", {
          params: { path, query: { at_s } },
          ...fileBody(form.file("file")),
        }),
      );
    },
    ...shown,
  );
  const remove = useChange(
    (track: number) =>
      answer(api.DELETE("/api/v1/ropes/{id}/tracks/{track}", { params: { path: { ...path, track } } })),
    ...shown,
  );

  return (
    <>
      <ul className="list" aria-label="Tracks">
        {rope.tracks.map((track) => (
          <li key={track.id}>
            <div className="row">
              <strong>{trackLabel(track)}</strong>
              <span className="muted">{describe(track)}</span>
            </div>
            {track.medium === "text" && (
              <a
                className="button quiet"
                aria-label={`Save ${trackLabel(track)} ${describe(track)}`}
                title="Save as WebVTT"
                href={extraUrl(rope, `t${track.id}.vtt`)}
                download={`${rope.title}.${track.role === "chapters" ? "chapters" : (track.language ?? track.id)}.vtt`}
              >
                <Download />
              </a>
            )}
            {(track.role !== "main" || typeof track.rendition_of === "number") && (
              <button
                className="quiet"
                aria-label={`Remove ${trackLabel(track)} ${describe(track)}`}
                title="Remove; the editor's history can bring it back"
                disabled={remove.isPending}
                onClick={() => remove.mutate(track.id)}
              >
                <Trash2 />
              </button>
            )}
          </li>
        ))}
      </ul>
      <Problem error={remove.error} />
      <hr />
      <Form change={subtitles} submit="Add subtitles" inline>
        <Input label="Subtitle file" name="file" type="file" accept={SUBTITLES} required />
        <Input
          label="Language"
          name="language"
          list={languages}
          placeholder="en"
          size={4}
          required
          autoCapitalize="none"
        />
      </Form>
      <datalist id={languages}>
        <Choices options={Object.fromEntries(LANGUAGES.map((code) => [code, languageName(code)]))} />
      </datalist>
      <Form change={slide} submit="Add slide" inline>
        <Input label="Slide (JPEG or PNG)" name="file" type="file" accept={IMAGES} required />
        <Input label="Shown from" name="at" placeholder="1:30" size={4} required />
      </Form>
      <Form change={poster} submit="Set poster" inline>
        <Input label="Poster (JPEG or PNG)" name="file" type="file" accept={IMAGES} required />
      </Form>
      {poster.isSuccess && (
        <div className="callout good new-poster" role="status">
          <Poster rope={rope} />
          This is the poster now.
        </div>
      )}
    </>
  );
}
