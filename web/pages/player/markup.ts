// How Media Chrome's own markup gets past the content security policy; see `vite.config.ts`. Nothing else
// may use `trusted` or `set`: they trust what they are given.

interface Policy {
  createHTML(html: string): string;
}

const { trustedTypes } = globalThis as {
  trustedTypes?: { createPolicy(name: string, rules: Policy): Policy };
};
const rules: Policy = { createHTML: (html) => html };
const policy = trustedTypes?.createPolicy("controls", rules) ?? rules;

export function trusted(html: string): string {
  return policy.createHTML(html);
}

/** Sets `innerHTML`, with each `<style>` made into a constructed sheet. */
export function set(target: Element | ShadowRoot, html: string): void {
  const sheets: CSSStyleSheet[] = [];
  const bare = html
    // A nested control makes its own shadow root if it finds none.
    .replace(/<template shadowrootmode[^]*?<\/template>/g, "")
    .replace(/<style([^>]*)>([^]*?)<\/style>/g, (_style, attributes: string, css: string) => {
      // One with attributes is for a layout that is off until a script finds it and turns it on.
      if (attributes !== "") return `<template${attributes}></template>`;
      const sheet = new CSSStyleSheet();
      sheet.replaceSync(css);
      sheets.push(sheet);
      return "";
    });
  target.innerHTML = trusted(bare);
  // What the library leaves out for screen readers.
  target.querySelector("img")?.setAttribute("alt", "");
  target.querySelector('button[part~="back"]')?.setAttribute("role", "menuitem");
  if (target instanceof ShadowRoot) target.adoptedStyleSheets = sheets;
}

/** Stands in for a shadow root's `<style>` elements. */
export function styles(root: ShadowRoot): { sheet: CSSStyleSheet }[] {
  return root.adoptedStyleSheets.map((sheet) => ({ sheet }));
}

/** A cue's words without their markup. A chapter's name is an uploader's, so no HTML parser gets it. */
export function plain(cueText: string): string {
  return new VTTCue(0, 0, cueText).getCueAsHTML().textContent;
}
