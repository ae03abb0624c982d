let byPointer = false;

addEventListener("pointerdown", () => (byPointer = true), { capture: true });
addEventListener("keydown", ({ key }) => (byPointer &&= key !== "Tab"), { capture: true });

/** Whether the focus is only left over from a click. Space then plays, and does not press the button again. */
export function isFocusLeftOver(): boolean {
  return byPointer;
}
