import { expect } from "chai";
import type * as Farcall from "farcall";
import { bundleFarcall } from "../support/bundles.js";
import { afterTest } from "../support/clean-up.js";
import { released } from "../support/release.js";
import { deferred, rejection, until } from "../support/waiting.js";

type Copy = typeof Farcall;

async function serveIn(copy: Copy, root: object, options: Farcall.ConnectOptions = {}) {
  const [near, far] = copy.memoryTransportPair();
  const [client] = await Promise.all([
    copy.connect<any>(near),
    copy.connect(far, { root, closeTimeout: 0, ...options }),
  ]);
  afterTest(() => client.closeWait());
  return client.root;
}

describe("two bundles of farcall in one process", () => {
  // The first makes the connections, and the second is given what they bring.
  let first: Copy;
  let second: Copy;
  before(async () => {
    const codes = await Promise.all([bundleFarcall(), bundleFarcall({ minify: false })]);
    [first, second] = await Promise.all(
      codes.map((code) => import(`data:text/javascript,${encodeURIComponent(code)}`)),
    );
    expect(first.RMIError).not.to.equal(second.RMIError);
  });

  it("share withOptions, oneWay and currentCall", async () => {
    const heard = deferred();
    const api = await serveIn(first, {
      metadata: () => second.currentCall()?.metadata,
      hang: () => new Promise(() => {}),
      tell: heard.resolve,
    });
    const view = second.withOptions(first.withOptions(api, { metadata: { a: 1 } }), { metadata: { b: 2 } });
    expect(await view.metadata()).to.deep.equal({ a: 1, b: 2 });
    expect((await rejection(second.withOptions(api, { timeout: 1 }).hang())).code).to.equal("RMI_TIMEOUT");
    expect([second.oneWay<any>(api).tell(3), await heard.promise]).to.deep.equal([undefined, 3]);
  });

  it("share marks, release, revoke and onUnreferenced", async () => {
    let freed = false;
    class Counter extends second.RemoteObject {
      [second.onUnreferenced as typeof Farcall.onUnreferenced]() {
        freed = true;
      }
    }
    const marked = second.remote({ name: () => "marked" });
    const api = await serveIn(first, { get: () => [new Counter(), marked] });
    const [counter, proxy] = await api.get();
    expect([second.isRemoteObject(counter), second.isSameLocationRemoteObjects(proxy, api)]).to.deep.equal([
      true,
      true,
    ]);
    second.release(counter);
    await until(() => freed);
    expect(await proxy.name()).to.equal("marked");
    second.revoke(marked);
    expect((await rejection(proxy.name())).code).to.equal("RMI_RESOURCE_UNAVAILABLE");
  });

  it("share pipelines, topics and encoded values, and relay each other's proxies", async () => {
    const topic = new second.Topic();
    const api = await serveIn(first, { echo: (value: unknown) => value, watch: (to: any) => void topic.subscribe(to) });
    const start: any = second.pipeline(api);
    expect(await start.echo(start.echo({ id: 4 }).id)).to.equal(4);
    expect(await api.echo(start.echo(5))).to.equal(5);
    expect(await api.echo(first.preEncode(second.preEncode([6])))).to.deep.equal([6]);
    const heard = deferred();
    await api.watch(heard.resolve);
    topic.publish(7);
    expect(await heard.promise).to.equal(7);
    expect(await (await serveIn(second, api)).echo(8)).to.equal(8);
  });

  it("take each other's errors for their own", async () => {
    const api = await serveIn(first, {
      fail() {
        throw new second.RMILimitError("why");
      },
    });
    const error = await rejection(api.fail());
    for (const copy of [first, second]) {
      const verdicts = [copy.RMIError, copy.RMILimitError, copy.RMITimeoutError].map((type) => error instanceof type);
      expect(verdicts).to.deep.equal([true, true, false]);
    }
    expect(error.outcome).to.equal("ran");
    expect(error).not.to.be.instanceOf(class extends second.RMILimitError {});
    expect([null, 1, {}, new Error()].some((value) => value instanceof second.RMIError)).to.equal(false);
  });

  it("take a class that each has registered for one, and build their own", async () => {
    const define = (copy: Copy) => ({
      Missing: copy.defineValueClass(class extends Error {}, "copies.Missing"),
      Point: copy.defineValueClass(class {}, "copies.Point"),
    });
    const [ours, theirs] = [define(first), define(second)];
    const api = await serveIn(first, { get: () => [new theirs.Missing(), new theirs.Point()] });
    const [error, point] = await api.get();
    expect([error.constructor, point.constructor]).to.deep.equal([ours.Missing, ours.Point]);
    expect(error).to.be.instanceOf(theirs.Missing).and.not.instanceOf(theirs.Point);
    expect(point).to.be.instanceOf(theirs.Point);
  });

  it("keep two classes of one name apart within one copy", () => {
    const [older, newer] = [0, 1].map(() => first.defineValueClass(class {}, "copies.Versioned"));
    expect(new older()).not.to.be.instanceOf(newer);
  });

  it("obey the decorators of a stub that only the other knows", async () => {
    class Vault {
      async open() {}
      async offline() {
        return "default";
      }
    }
    second.defineStub(Vault, "copies.Vault", {
      open: [second.RMIForbidden()],
      offline: [second.RMIDefaultOnFailure()],
    });
    class Heir extends Vault {}
    first.defineStub(Heir, "copies.Heir");
    const vault = await (await serveIn(first, { get: () => new Heir() })).get();
    expect(vault).to.be.instanceOf(Vault);
    expect((await rejection(vault.open())).code).to.equal("RMI_CALL_FORBIDDEN");
    first.release(vault);
    expect(await vault.offline()).to.equal("default");
  });

  it("refuse a proxy of a version that they cannot work with", async () => {
    const api = await serveIn(released.farcall, {});
    expect(() => second.withOptions(api, { timeout: 1 })).to.throw("another version of farcall");
    expect(() => second.oneWay(api)).to.throw("another version of farcall");
  });
});
