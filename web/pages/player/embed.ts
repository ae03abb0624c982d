import { neighbours, openCollection, shownCollection } from "./collection";
import { element } from "./dom";
import { openStage } from "./stage";

const main = document.querySelector("main") ?? document.body;
const autoplay = ["1", "true"].includes(new URLSearchParams(location.search).get("autoplay") ?? "");

if (shownCollection !== undefined) openCollection(main, shownCollection);
else {
  openStage(main, autoplay, ({ rope, root }) => {
    main.prepend(element("h1", { class: "unseen" }, rope.title));
    // A frame of one title leads nowhere else.
    if (new URLSearchParams(location.search).has("collection")) root.append(neighbours(rope));
  });
}
