import { useState } from "react";

import { answer, api, byId, type Rope, type Schemas } from "../../common/api";
import { useChange } from "../queries";
import { type Fields, Form, Input, TextArea } from "../ui/forms";
import { Problem } from "../ui/states";
import { toast } from "../ui/toasts";
import { LIBRARY } from "./items";

/** A title's description, tags, date and other fields. */
export function Describe({ rope }: { rope: Rope }) {
  const { description, tags, recorded_on, fields } = rope;
  const [shown, setShown] = useState({ description, tags: tags.join(", "), day: recorded_on ?? "" });
  const patch = (body: Schemas["RopePatch"]) =>
    answer(api.PATCH("/api/v1/ropes/{id}", { ...byId(rope.id), body }));
  const save = useChange(
    async (form: Fields) => {
      const day = form.changed("day", shown.day);
      await patch({
        description: form.changed("description", shown.description),
        tags: form
          .changed("tags", shown.tags)
          ?.split(",")
          .map((tag) => tag.trim())
          .filter((tag) => tag !== ""),
        recorded_on: day === "" ? null : day,
      });
      setShown({ description: form.text("description"), tags: form.text("tags"), day: form.text("day") });
      toast("Saved.");
    },
    ...LIBRARY,
  );
  const set = useChange(
    (form: Fields) => patch({ fields: { [form.text("name").trim()]: form.text("value") } }),
    ...LIBRARY,
  );
  const remove = useChange((name: string) => patch({ fields: { [name]: null } }), ...LIBRARY);

  return (
    <>
      <Form change={save} submit="Save" keep>
        <TextArea label="Description" name="description" defaultValue={shown.description} maxLength={5000} />
        <Input label="Tags" name="tags" defaultValue={shown.tags} hint="With commas between them." />
        <Input label="Recorded on" name="day" type="date" defaultValue={shown.day} />
      </Form>
      <hr />
      <Form change={set} submit="Set field" inline>
        <Input label="Field" name="name" required maxLength={100} />
        <Input label="Value" name="value" required maxLength={500} />
      </Form>
      <Problem error={remove.error} />
      <ul className="list" aria-label="Fields">
        {Object.entries(fields).map(([name, value]) => (
          <li key={name}>
            <div>
              <strong>{name}</strong>
              <p className="muted">{value}</p>
            </div>
            <button className="quiet" aria-label={`Remove ${name}`} onClick={() => remove.mutate(name)}>
              Remove
            </button>
          </li>
        ))}
      </ul>
    </>
  );
}
