import { readFileSync } from "node:fs";
import type { RequestListener } from "node:http";
import { join } from "node:path";

const FILES = [
  ["/", "index.html", "text/html"],
  ["/main.js", "main.js", "text/javascript"],
  ["/style.css", "style.css", "text/css"],
];

/** Serves the built page from that folder. */
export function serveSite(folder: string): RequestListener {
  const files = new Map(FILES.map(([path, name, type]) => [path, { type, body: readFileSync(join(folder, name)) }]));
  return ({ url = "/" }, response) => {
    const { type, body } = files.get(url.split("?", 1)[0]) ?? {};
    if (!body) return void response.writeHead(404).end();
    const policy = "default-src 'self'; img-src data:; frame-ancestors 'none'";
    response.writeHead(200, { "content-type": `${type}; charset=utf-8`, "content-security-policy": policy }).end(body);
  };
}
