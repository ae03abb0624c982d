import { QueryClientProvider } from "@tanstack/react-query";
import { createRoot } from "react-dom/client";

import { App } from "./App";
import { queries } from "./queries";

createRoot(document.getElementById("console") ?? document.body).render(
  <QueryClientProvider client={queries}>
    <App />
  </QueryClientProvider>,
);

// The second click of a double click would act again, or on whatever the first has put under the pointer.
addEventListener(
  "click",
  (event) => {
    const button = (event.target as Element).closest("button");
    if (event.detail < 2 || button === null || button.closest("[data-repeats]")) return;
    event.preventDefault();
    event.stopPropagation();
  },
  { capture: true },
);
