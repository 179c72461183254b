import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { basename, extname, join } from "node:path";
import { build } from "esbuild";

const TYPES: Record<string, string> = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css" };

/** Bundles the page with the gateways' addresses, serves it on a free port of loopback, and returns its URL. */
export async function servePage(gateways: string[]): Promise<string> {
  const { outputFiles } = await build({
    entryPoints: ["index.html", "main.ts", "style.css"].map((name) => join(import.meta.dirname, "page", name)),
    define: { GATEWAYS: JSON.stringify(gateways) },
    loader: { ".html": "copy" },
    bundle: true,
    format: "esm",
    target: "es2022",
    outdir: "site",
    write: false,
  });
  const server = createServer(({ url }, response) => {
    const file = outputFiles.find(({ path }) => `/${basename(path)}` === (url === "/" ? "/index.html" : url));
    if (!file) return void response.writeHead(404).end();
    response.setHeader("content-type", `${TYPES[extname(file.path)]}; charset=utf-8`);
    response.setHeader(
      "content-security-policy",
      `default-src 'self'; img-src data:; connect-src ${gateways.join(" ")}`,
    );
    response.end(file.contents);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
}
