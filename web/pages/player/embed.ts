import { element } from "./dom";
import { openStage } from "./stage";

const main = document.querySelector("main") ?? document.body;
const autoplay = ["1", "true"].includes(new URLSearchParams(location.search).get("autoplay") ?? "");

openStage(main, autoplay, ({ rope }) => main.prepend(element("h1", { class: "unseen" }, rope.title)));
