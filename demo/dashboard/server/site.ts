import type { RequestListener } from "node:http";
import { basename, extname, join } from "node:path";
import { build } from "esbuild";

const TYPES: Record<string, string> = {
  ".html": "text/html",
  ".js": "text/javascript",
  ".css": "text/css",
  ".svg": "image/svg+xml",
  ".map": "application/json",
};

/** farcall needs no `unsafe-eval`. Trusted Types make any assignment of text to `innerHTML` throw. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

/** Bundles the page, and returns the listener that serves it from memory. */
export async function buildSite(): Promise<RequestListener> {
  const { outputFiles } = await build({
    absWorkingDir: join(import.meta.dirname, "../page"),
    entryPoints: ["index.html", "main.ts", "style.css", "icon.svg"],
    loader: { ".html": "copy", ".svg": "copy" },
    outdir: "site",
    write: false,
    bundle: true,
    minify: true,
    sourcemap: true,
    format: "esm",
    // Later targets leave decorators and `using` in the output.
    target: "es2022",
  });
  const files = new Map(outputFiles.map((file) => [`/${basename(file.path)}`.replace("index.html", ""), file]));

  return (request, response) => {
    const file = files.get(request.url!.split("?", 1)[0]);
    response.writeHead(file ? 200 : 404, {
      "content-type": `${file ? TYPES[extname(file.path)] : "text/plain"}; charset=utf-8`,
      "content-security-policy": POLICY,
      "x-content-type-options": "nosniff",
      "cache-control": "no-cache",
    });
    response.end(file?.contents ?? "Not found\n");
  };
}
