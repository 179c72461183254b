import { expect } from "chai";
import { startServer } from "../node-tests/support/connections.js";
import { openPage } from "./support/pages.js";

declare const api: any;
declare const frame: any;

/** A page that is connected to the root, and has a same-origin iframe with a farcall of its own. */
async function pageWithFrame(root: object) {
  const server = await startServer({ root });
  const page = await openPage();
  await page.evaluate(async (address) => {
    const iframe = Object.assign(document.createElement("iframe"), { src: "/" });
    await new Promise((resolve) => (document.body.appendChild(iframe).onload = resolve));
    const frame: any = iframe.contentWindow;
    Object.assign(globalThis, { frame, api: (await farcall.connect(new frame.URL(address))).root });
  }, server.url);
  return page;
}

describe("values from a same-origin iframe", () => {
  it("a signal arrives live, and fires later", async () => {
    let signal!: AbortSignal;
    const page = await pageWithFrame({
      hold: (given: AbortSignal) => (signal = given).aborted,
      reason: () =>
        signal.aborted ? signal.reason : new Promise((resolve) => (signal.onabort = () => resolve(signal.reason))),
    });
    const seen = await page.evaluate(async () => {
      const controller = new frame.AbortController();
      const aborted = await api.hold(controller.signal);
      controller.abort();
      const reason = await api.reason();
      return [aborted, reason instanceof DOMException, reason.name];
    });
    expect(seen).to.deep.equal([false, true, "AbortError"]);
  });

  it("promises, streams, files, bytes, errors and the Fetch types arrive as what they are", async () => {
    const page = await pageWithFrame({
      async take({ promise, readable, writable, file, bytes, error, headers, response }: any) {
        await new Response("written").body!.pipeTo(writable);
        const texts = await Promise.all([promise, new Response(readable).text(), file.text(), response.text()]);
        return [...texts, file.name, bytes[0], error instanceof RangeError, headers.get("a")];
      },
    });
    const seen = await page.evaluate(async () => {
      let written = "";
      const answer = await api.take({
        promise: frame.Promise.resolve("promised"),
        readable: new frame.Blob(["read"]).stream(),
        writable: new frame.WritableStream({
          write: (bytes: Uint8Array) => (written += new TextDecoder().decode(bytes)),
        }),
        file: new frame.File(["filed"], "a.txt"),
        bytes: frame.Uint8Array.of(9),
        error: new frame.RangeError(),
        headers: new frame.Headers({ a: "1" }),
        response: new frame.Response("answered"),
      });
      return [written, ...answer];
    });
    expect(seen).to.deep.equal(["written", "promised", "read", "filed", "answered", "a.txt", 9, true, "1"]);
  });

  it("the frame's own farcall can set options on the page's proxy", async () => {
    const page = await pageWithFrame({ hang: () => new Promise(() => {}) });
    const code = await page.evaluate(() =>
      frame.farcall
        .withOptions(api, { timeout: 1 })
        .hang()
        .catch((error: any) => error.code),
    );
    expect(code).to.equal("RMI_TIMEOUT");
  });
});

describe("in a page", () => {
  it("a Request leaves with its body, and a Response arrives with its own", async () => {
    const page = await pageWithFrame({ handle: async (request: Request) => new Response(`${await request.text()}!`) });
    const text = await page.evaluate(async () =>
      (await api.handle(new Request("/a", { method: "POST", body: "hello" }))).text(),
    );
    expect(text).to.equal("hello!");
  });

  it("transferred bytes are moved over a port", async () => {
    const lengths = await (
      await openPage()
    ).evaluate(async () => {
      const { port1, port2 } = new MessageChannel();
      const root = { size: (bytes: Uint8Array) => bytes.length };
      const [near] = await Promise.all(
        [port1, port2].map((port) => farcall.connect(farcall.messagePortTransport(port), { root })),
      );
      const bytes = farcall.transfer(new Uint8Array(100_000));
      return [await near.root.size(bytes), bytes.length];
    });
    expect(lengths).to.deep.equal([100_000, 0]);
  });
});
