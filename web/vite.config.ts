import { defineConfig } from "vite";

const root = `${import.meta.dirname}/pages`;
const server = process.env.ROPEWALK_URL ?? "http://127.0.0.1:8080";

export default defineConfig({
  root,
  build: {
    outDir: "../dist",
    emptyOutDir: true,
    // The content security policy allows no `data:` URL.
    assetsInlineLimit: 0,
    modulePreload: { polyfill: false },
    reportCompressedSize: false,
    rolldownOptions: { input: { library: `${root}/index.html`, watch: `${root}/watch.html` } },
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
