import { expect } from "chai";
import { openPage, servePage } from "./support/pages.js";

const serve = `
  import { connect, messagePortTransport, RemoteObject } from "/farcall.js";
  class Counter extends RemoteObject { #n = 0; next() { return ++this.#n; } }
  const root = {
    where: () => globalThis.constructor.name + " " + location.pathname,
    counter: () => new Counter(),
    apply: (callback, value) => callback(value),
    async *count(to) { for (let index = 0; index < to; index++) yield index; },
    hang: () => new Promise(() => {}),
  };
  export const serve = (port) => connect(messagePortTransport(port), { root });`;

const files = {
  "/serve.js": serve,
  "/worker.js": `import { serve } from "/serve.js"; serve(self);`,
  // By then the page's greeting has been dispatched to nobody.
  "/late.js": `import { serve } from "/serve.js"; addEventListener("message", () => setTimeout(serve, 0, self), { once: true });`,
  "/frame": `<!doctype html><script type="module" src="/frame.js"></script>`,
  "/frame.js": `import { serve } from "/serve.js"; addEventListener("message", ({ ports }) => serve(ports[0]));`,
  "/use.js": `
    import { connect, messagePortTransport, pipeline } from "/farcall.js";
    export const dial = (port, options) => connect(messagePortTransport(port), options);
    export async function use(port) {
      const connection = await dial(port);
      const api = connection.root;
      const bytes = new Uint8Array(300_000).fill(7);
      const back = await api.apply((value) => value, bytes);
      const counted = [];
      for await (const index of await api.count(3)) counted.push(index);
      const seen = [await api.where(), await pipeline(api).counter().next(), counted, bytes.length, back.at(-1)];
      await connection.closeWait();
      return seen;
    }`,
};

async function inPage(body: string) {
  const page = await openPage((await servePage(files)).url);
  return page.evaluate(`import("/use.js").then(async ({ use, dial }) => { ${body} })`);
}

const results = (where: string) => [where, 1, [0, 1, 2], 300_000, 7];

describe("messagePortTransport in a browser", () => {
  for (const script of ["/worker.js", "/late.js"]) {
    it(`reaches a Web Worker (${script})`, async () => {
      expect(await inPage(`return use(new Worker("${script}", { type: "module" }));`)).to.deep.equal(
        results(`DedicatedWorkerGlobalScope ${script}`),
      );
    });
  }

  it("reaches an iframe through a MessageChannel, and refuses its window", async () => {
    const answer = await inPage(`
      const frame = Object.assign(document.createElement("iframe"), { src: "/frame" });
      await new Promise((loaded) => (document.body.appendChild(frame).onload = loaded));
      const { port1, port2 } = new MessageChannel();
      frame.contentWindow.postMessage("connect", location.origin, [port2]);
      return [await use(port1), await (async () => dial(frame.contentWindow))().catch(({ name }) => name)];`);
    expect(answer).to.deep.equal([results("Window /frame"), "RMIConfigurationError"]);
  });

  it("rejects when the worker cannot be loaded", async () => {
    const message = await inPage(`return dial(new Worker("/missing.js")).catch(({ message }) => message);`);
    expect(message).to.include("the worker failed before it connected");
  });

  it("fails the calls to a terminated worker, by the heartbeat", async () => {
    const name = await inPage(`
      const worker = new Worker("/worker.js", { type: "module" });
      await new Promise((loaded) => worker.addEventListener("message", loaded));
      const { root } = await dial(worker, { heartbeat: { interval: 100, timeout: 2000 } });
      const call = root.hang();
      worker.terminate();
      return call.catch(({ name }) => name);`);
    expect(name).to.equal("RMIIOFailureError");
  });
});
