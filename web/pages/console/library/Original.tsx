import { Download } from "lucide-react";

import { answer, api, byId, type Rope } from "../../common/api";
import { size } from "../../common/format";
import { refresh, useMe } from "../queries";
import { Confirm } from "../ui/Dialog";
import { type Fields, Form, Input } from "../ui/forms";
import { addFiles } from "./uploads";

/** The file that a title was made from: getting it back, discarding it and replacing it. */
export function Original({ rope: { id, original }, onReplacing }: { rope: Rope; onReplacing: () => void }) {
  const user = useMe().data?.name ?? "";
  function replace(form: Fields): void {
    addFiles(user, [form.file("file")], { replaces: id, keep_original: String(Boolean(original)) });
    onReplacing();
  }
  async function discard(): Promise<void> {
    await answer(api.DELETE("/api/v1/ropes/{id}/original", byId(id)));
    await refresh("rope", "ropes");
  }
  return (
    <>
      <h3>Original</h3>
      {original ? (
        <>
          <p className="description">
            {original.name}, {size(original.size_bytes)}
          </p>
          <p className="muted description">SHA-256 {original.sha256}</p>
          <div className="row spread">
            <a className="button" href={`/api/v1/ropes/${id}/original`} download>
              <Download /> Download original
            </a>
            <Confirm
              button="Discard original"
              question={`Discard “${original.name}”?`}
              consequence="The title plays as before, but the uploaded file can never be downloaded again."
              verb="Discard for good"
              action={discard}
            />
          </div>
        </>
      ) : (
        <p className="muted">The uploaded file is not kept.</p>
      )}
      <hr />
      <h3>Replace the file</h3>
      <p className="muted">
        The new file becomes the next version. The title keeps its address, links, access and subtitles.
      </p>
      <Form change={{ mutate: replace, isPending: false, error: null }} submit="Replace" inline>
        <Input label="New file" name="file" type="file" required />
      </Form>
    </>
  );
}
