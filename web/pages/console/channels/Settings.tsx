import { answer, api, byId, type Schemas } from "../../common/api";
import { collectionAt, CollectionField } from "../library/CollectionField";
import { useChange } from "../queries";
import { Dialog } from "../ui/Dialog";
import { type Fields, Form, Input, Select } from "../ui/forms";

export type Channel = Schemas["Channel"];

const ACCESS = { false: "Those who may play its collection", true: "Anyone" };

/** What each field shows at first. */
function shownOf(channel: Channel | undefined) {
  return {
    name: channel?.name ?? "",
    path: channel?.collection_path ?? "",
    public: String(channel?.public ?? false),
    pattern: channel?.title_pattern ?? "{channel} {date} {time}",
    zone: channel?.time_zone ?? Intl.DateTimeFormat().resolvedOptions().timeZone,
    bitrate: String((channel?.max_bitrate_bps ?? 8_000_000) / 1000),
    reconnect: String(channel?.reconnect_timeout_s ?? 60),
    ladder: channel?.ladder ?? "none",
    reserve: channel?.reserve ?? "never",
  };
}

/** Adds a channel, or changes `channel`. */
export function Settings(props: { channel?: Channel; onAdded: (id: string) => void; onClose: () => void }) {
  const { channel, onClose } = props;
  const shown = shownOf(channel);
  const change = useChange(async (form: Fields) => {
    const text = (name: keyof typeof shown) => (channel ? form.changed(name, shown[name]) : form.text(name));
    const value = <Value,>(name: keyof typeof shown, read: (text: string) => Value) => {
      const typed = text(name);
      return typed === undefined ? undefined : read(typed);
    };
    const body = {
      name: text("name"),
      collection: await value("path", collectionAt),
      public: value("public", (it) => it === "true"),
      title_pattern: text("pattern"),
      time_zone: text("zone"),
      max_bitrate_bps: value("bitrate", (it) => Math.round(Number(it) * 1000)),
      reconnect_timeout_s: value("reconnect", Number),
      ladder: text("ladder"),
      reserve: text("reserve"),
    };
    if (channel) await answer(api.PATCH("/api/v1/channels/{id}", { ...byId(channel.id), body }));
    else props.onAdded((await answer(api.POST("/api/v1/channels", { body }))).id);
    onClose();
  }, "channels");
  const field = (name: keyof typeof shown) => ({ name, defaultValue: shown[name], required: true });

  return (
    <Dialog title={channel ? `Settings of ${channel.name}` : "Add a channel"} onClose={onClose}>
      <Form change={change} submit={channel ? "Save" : "Add"} keep>
        <Input label="Name" maxLength={100} data-first {...field("name")} />
        <CollectionField label="Collection for its titles" kind="folder" defaultValue={shown.path} />
        <Select label="Who may watch" name="public" options={ACCESS} defaultValue={shown.public} />
        <Input
          label="Title of each recording"
          hint="{channel}, {date} and {time} are filled in."
          {...field("pattern")}
        />
        <Input label="Time zone" {...field("zone")} />
        <Input label="Bitrate to reserve, in kbit/s" type="number" min={8} step="any" {...field("bitrate")} />
        <Input
          label="Reconnect time, in seconds"
          hint="An encoder that comes back within it continues the same title."
          type="number"
          min={1}
          {...field("reconnect")}
        />
        <Input label="Renditions" hint="none, auto, or heights such as 720,360." {...field("ladder")} />
        <Input
          label="Keep room while idle"
          hint="never, always, or hours such as mon-fri 08:00-18:00."
          {...field("reserve")}
        />
      </Form>
    </Dialog>
  );
}
