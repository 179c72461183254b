// The development server, so that StrictMode runs each effect twice.
import { svelte } from "@sveltejs/vite-plugin-svelte";
import react from "@vitejs/plugin-react";
import { createServer } from "vite";

const config = { plugins: [react(), svelte()], logLevel: "error", server: { host: "127.0.0.1", port: 0 } };
const server = await (await createServer(config)).listen();
console.log(server.resolvedUrls.local[0]);
