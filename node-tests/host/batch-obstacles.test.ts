// What a caller is told when middleware or a proxy gets between it and the server.
import { expect } from "chai";
import { httpBatch } from "farcall";
import { RMIHost } from "farcall/host";
import { batchServers, startHttp } from "../support/batches.js";
import { afterTest } from "../support/clean-up.js";
import { rejection } from "../support/waiting.js";

describe("an HTTP batch that meets an obstacle", () => {
  it("names the likely cause of each answer that is not farcall's", async () => {
    let status = 0;
    const { url } = await startHttp((_request, response) => response.writeHead(status).end("<html>"));
    const causes = {
      200: /Another route/,
      302: /redirects/,
      401: /own login/,
      403: /CSRF/,
      404: /Check the path/,
      413: /^(?!.*the path).*client_max_body_size/,
      415: /Content-Type/,
      502: /down or busy/,
      504: /proxy_read_timeout/,
    };
    for (const [code, cause] of Object.entries(causes)) {
      status = Number(code);
      expect((await rejection(httpBatch<any>(url).add())).message).to.match(cause);
    }
  });

  const middleware: [string, (request: Request) => Promise<Request>, RegExp][] = [
    ["has read the body", async (request) => (await request.text(), request), /read before farcall.*middleware/],
    [
      "has dropped the body",
      async (request) => new Request(request, { method: "POST", body: "" }),
      /no body. Middleware or a proxy/,
    ],
    [
      "has treated the body as text",
      async (request) => new Request(request, { method: "POST", body: await request.text() }),
      /may have changed the body/,
    ],
  ];
  for (const [what, handle, cause] of middleware) {
    it(`says so if middleware ${what}`, async () => {
      const errors: unknown[] = [];
      const host = new RMIHost({ root: { add() {} }, onError: (error) => errors.push(error) });
      afterTest(() => host.closeWait());
      const fetch = async (url: string, init: RequestInit) => host.fetch(await handle(new Request(url, init)));
      const error = await rejection(httpBatch<any>("http://127.0.0.1/rpc", { fetch }).add());
      expect(error.message).to.match(cause);
      expect([error.outcome, errors.length]).to.deep.equal(["not-run", 1]);
    });
  }

  for (const [name, serve] of Object.entries(batchServers)) {
    it(`is the only thing that an ${name} takes: a PUT or a GET gets 405`, async () => {
      const { post } = await serve({});
      for (const method of ["PUT", "GET", "DELETE"]) {
        const { status, headers } = await post(null, { method });
        expect([status, headers.get("allow")]).to.deep.equal([405, "POST, OPTIONS"]);
      }
    });
  }
});
