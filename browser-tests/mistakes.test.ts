import { expect } from "chai";
import { startServer } from "../node-tests/support/connections.js";
import { api, startPlainServer, unusedPort } from "../node-tests/support/mistakes.js";
import { openPage, servePage } from "./support/pages.js";

/** The message of what an async function's body throws in a new page. */
async function messageOf(body: string): Promise<string> {
  return (await openPage()).evaluate(`(async () => { ${body} })().then(() => "", (error) => error.message)`);
}

const connecting = (url: string) => `const { root } = await farcall.connect(${JSON.stringify(url)});`;

describe("a usual mistake in a page gets advice:", () => {
  // A browser does not tell a page why a socket failed to open, so one message has to cover these three.
  it("the server is not running", async () => {
    const url = `ws://127.0.0.1:${await unusedPort()}`;
    expect(await messageOf(connecting(url)))
      .to.include(url)
      .and.include("server is running");
  });

  it("a wrong path", async () => {
    const { url } = await startServer({ path: "/rpc" });
    expect(await messageOf(connecting(`${url}x`)))
      .to.include("/rpcx")
      .and.include("path");
  });

  it("a plain HTTP server at that address", async () => {
    const { port } = await startPlainServer();
    expect(await messageOf(connecting(`ws://127.0.0.1:${port}`))).to.include("farcall server");
  });

  it("a refused origin", async () => {
    const { url } = await startServer({ origins: ["https://app.example"] });
    expect(await messageOf(connecting(url))).to.match(/"http:\/\/127\.0\.0\.1:\d+".*`origins` option/);
  });

  it("a method called without its object", async () => {
    const { url } = await startServer({ root: api });
    const message = await messageOf(`${connecting(url)} const { add } = root; await add(1, 2);`);
    expect(message).to.match(/"add" was called without its object.*arrow function/);
  });

  it("an unmarked class, in a result or an argument", async () => {
    const { url } = await startServer({ root: api });
    expect(await messageOf(`${connecting(url)} await root.rows();`))
      .to.match(/Row/)
      .and.match(/RemoteObject/);
    const message = await messageOf(`${connecting(url)} await root.add(new MouseEvent("click"));`);
    expect(message).to.match(/MouseEvent.*RMISerialize/);
  });
});

describe("an address in a page", () => {
  it("may be relative, or start with http://", async () => {
    const { httpServer, url } = await servePage({}, "");
    await startServer({ httpServer, path: "/rpc", root: api });
    const page = await openPage(url);
    for (const address of ["/rpc", "rpc", "./rpc?a=1#b", `${url}rpc`, `${url}rpc`.replace("http:", "")]) {
      expect(await page.evaluate(`(async () => { ${connecting(address)} return root.add(1, 2); })()`)).to.equal(3);
    }
  });
});
