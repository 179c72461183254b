// With "build", serves what Vite builds. Otherwise this is its development server.
import react from "@vitejs/plugin-react";
import { build, createServer, preview } from "vite";

const address = { host: "127.0.0.1", port: 0 };
const config = { plugins: [react()], logLevel: "error", server: address, preview: address };
const server =
  process.argv[2] === "build"
    ? await build(config).then(() => preview(config))
    : await (await createServer(config)).listen();
console.log(server.resolvedUrls.local[0]);
