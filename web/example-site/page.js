// The example site's page. It holds no token: all that it shows Ropewalk is grants.

/** @typedef {{ play(): void, pause(): void, on(event: string, listener: (value: { seconds: number, msg: string }) => void): void }} Player */

const { tus, playerjs } =
  /** @type {{ tus: typeof import("tus-js-client"), playerjs: { Player: new (frame: HTMLIFrameElement) => Player } }} */ (
    /** @type {unknown} */ (globalThis)
  );
const student = new URLSearchParams(location.search).get("student") ?? "student-1";
/** @type {{ id: string, player: Player } | undefined} */
let shown;

/** @param {string} id */
function part(id) {
  const found = document.getElementById(id);
  if (found === null) throw new Error(`the page has no ${id}`);
  return found;
}

/** @type {(id: string, words: string) => void} */
const show = (id, words) => part(id).replaceChildren(words);

/** @type {(path: string, lesson?: string) => Promise<unknown>} */
async function ask(path, lesson = "") {
  return (await fetch(`${path}?${new URLSearchParams({ student, lesson }).toString()}`)).json();
}

/** @param {File} file */
async function upload(file) {
  const { endpoint, grant } = /** @type {{ endpoint: string, grant: string }} */ (await ask("/upload"));
  new tus.Upload(file, {
    endpoint,
    headers: { Authorization: `Bearer ${grant}` },
    metadata: { filename: file.name },
    onProgress: (sent, all) => show("state", `Sent ${Math.round((100 * sent) / all)}%`),
    onSuccess: () => show("state", "Uploaded"),
    onError: (error) => show("state", error.message),
  }).start();
}

/** @param {string} id */
async function openLesson(id) {
  const src = String(await ask("/frame", id));
  const frame = Object.assign(document.createElement("iframe"), {
    src,
    title: "Lesson",
    width: 640,
    height: 360,
  });
  frame.allow = "autoplay; fullscreen; picture-in-picture";
  part("frame").replaceChildren(frame);
  const player = new playerjs.Player(frame);
  player.on("ready", () => show("state", "Ready"));
  player.on("play", () => show("state", "Playing"));
  player.on("pause", () => show("state", "Paused"));
  player.on("ended", () => show("state", "Finished"));
  player.on("error", ({ msg }) => show("state", msg));
  player.on("timeupdate", ({ seconds }) => show("time", `${seconds.toFixed(1)} s`));
  shown = { id, player };
}

/** Shows what the site's server has heard from the webhook, and what it reads of the student's viewing. */
async function update() {
  const lessons = /** @type {[string, string][]} */ (await ask("/lessons"));
  if (part("lessons").textContent !== lessons.map(([, title]) => title).join("")) {
    const items = lessons.map(([id, title]) => {
      const item = document.createElement("li");
      item.append(
        Object.assign(document.createElement("button"), {
          textContent: title,
          onclick: () => openLesson(id),
        }),
      );
      return item;
    });
    part("lessons").replaceChildren(...items);
  }
  const record = /** @type {{ watched_s: number, stopped_at_s: number } | undefined} */ (
    shown && (await ask("/progress", shown.id))
  );
  const watched =
    record &&
    `has watched ${record.watched_s.toFixed(1)} s, and stopped at ${record.stopped_at_s.toFixed(1)} s`;
  show("progress", watched ? `${student} ${watched}` : "");
}

part("file").addEventListener("change", ({ target }) => {
  const [file] = /** @type {HTMLInputElement} */ (target).files ?? [];
  if (file) void upload(file);
});
part("play").addEventListener("click", () => shown?.player.play());
part("pause").addEventListener("click", () => shown?.player.pause());
setInterval(() => void update(), 1000);
