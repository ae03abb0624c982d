import { neighbours, openCollection, shownCollection } from "./collection";
import { element } from "./dom";
import { listenToParent, tellFailure, tellReady } from "./remote";
import { openStage, type Stage } from "./stage";

const main = document.querySelector("main") ?? document.body;
const autoplay = ["1", "true"].includes(new URLSearchParams(location.search).get("autoplay") ?? "");

if (shownCollection !== undefined) openCollection(main, shownCollection);
else {
  const ready = (stage: Stage) => {
    main.prepend(element("h1", { class: "unseen" }, stage.rope.title));
    // A frame of one title leads nowhere else.
    if (new URLSearchParams(location.search).has("collection")) stage.root.append(neighbours(stage.rope));
    tellReady(stage);
  };
  listenToParent();
  openStage(main, autoplay, ready, tellFailure);
}
