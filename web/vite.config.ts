import { defineConfig } from "vite";

const server = process.env.ROPEWALK_URL ?? "http://127.0.0.1:8080";

export default defineConfig({
  root: "pages",
  build: {
    outDir: "../dist",
    emptyOutDir: true,
    // The content security policy allows no `data:` URL.
    assetsInlineLimit: 0,
    modulePreload: { polyfill: false },
    reportCompressedSize: false,
    rolldownOptions: { input: { library: "pages/index.html", watch: "pages/watch.html" } },
  },
  // `npm run dev` serves the pages from their sources and leaves the rest to a running server.
  server: { proxy: { "/api/": server, "/play/": server } },
  plugins: [
    {
      name: "watch-route",
      configureServer({ middlewares }) {
        middlewares.use((request, _response, next) => {
          if (/^\/watch\/[^./]+$/.test(request.url ?? "")) request.url = "/watch.html";
          next();
        });
      },
    },
  ],
});
