import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";

import { defineConfig, type Plugin } from "vite";

const root = `${import.meta.dirname}/pages`;
const server = process.env.ROPEWALK_URL ?? "http://127.0.0.1:8080";

/**
 * Media Chrome builds its controls from strings of markup with inline styles, which the content security
 * policy forbids. This sends those strings, and no others, through `player/markup.ts`. It matches the
 * library's source, so its version is pinned.
 */
const strictControls: Plugin = {
  name: "strict-controls",
  transform: {
    filter: { id: /node_modules\/media-chrome\// },
    handler(source) {
      const changed = source
        .replaceAll("this.shadowRoot.setHTMLUnsafe ? this.shadowRoot.setHTMLUnsafe(html) : ", "")
        .replace(/^ *(.+)\.innerHTML = (.+);$/gm, "markup.set($1, $2);")
        .replace(/(insertAdjacentHTML\(\s*"\w+",\s*)('.+')/g, "$1markup.trusted($2)")
        .replace('domParser.parseFromString(text, "text/html").body.textContent', "markup.plain(text)")
        .replaceAll('styleParent.querySelectorAll("style:not([media])")', "markup.styles(styleParent)");
      return changed === source ? null : `import * as markup from "/player/markup.ts";${changed}`;
    },
  },
};

/** Writes `NAME.gz` beside each script and style sheet, so that the server compresses nothing. */
const gzip: Plugin = {
  name: "gzip",
  writeBundle({ dir }) {
    const assets = `${dir ?? ""}/assets`;
    for (const name of readdirSync(assets).filter((name) => /\.(js|css)$/.test(name))) {
      writeFileSync(`${assets}/${name}.gz`, gzipSync(readFileSync(`${assets}/${name}`), { level: 9 }));
    }
  },
};

const playerRoutes: Plugin = {
  name: "player-routes",
  configureServer({ middlewares }) {
    middlewares.use((request, _response, next) => {
      request.url = request.url?.replace(/^\/(watch|embed|live)\/(?:collection\/)?[^./?]+/, "/$1.html");
      next();
    });
  },
};

export default defineConfig({
  root,
  build: {
    outDir: "../dist",
    emptyOutDir: true,
    // The content security policy allows no `data:` URL.
    assetsInlineLimit: 0,
    modulePreload: { polyfill: false },
    reportCompressedSize: false,
    chunkSizeWarningLimit: 700,
    rolldownOptions: {
      input: {
        console: `${root}/index.html`,
        watch: `${root}/watch.html`,
        embed: `${root}/embed.html`,
        live: `${root}/live.html`,
      },
      // The libraries' "use client" means nothing without a server that renders.
      onLog: (level, log, handle) => {
        if (log.code !== "MODULE_LEVEL_DIRECTIVE") handle(level, log);
      },
    },
  },
  // `npm run dev` serves the pages from their sources and leaves the rest to a running server.
  server: { proxy: { "/api/": server, "/play/": server } },
  plugins: [strictControls, gzip, playerRoutes],
});
