// What a server does with a map: its calls are the peer's own, and its plan is a peer's input.
import { Readable } from "node:stream";
import { encode } from "cborg";
import { expect } from "chai";
import * as farcall from "farcall";
import { RMILimitError, RMIResourceUnavailableError, RMIValidationError, RemoteObject, checked } from "farcall";
import { defineValueClass, mapRemote, pipeline, remote, revoke, withOptions } from "farcall";
import type { RMIServerOptions } from "farcall/server";
import { z } from "zod";
import { directoryFor } from "../../fixtures/maps/directory.js";
import { batchServers } from "../../support/batches.js";
import { overSocket, startClient, startServer } from "../../support/connections.js";
import { RawPeer, code, lower, special, type } from "../../support/raw-peer.js";
import { deferred, rejection, until } from "../../support/waiting.js";

const map = mapRemote as (list, fn: (element) => unknown) => any;

async function open(options: RMIServerOptions = {}, methods: object = {}, clientOptions = {}) {
  const directory = directoryFor(farcall);
  const stage = await overSocket({ ...directory.root, ...methods }, options, clientOptions);
  const api: any = pipeline(stage.api);
  /** Waits until the server holds no more than a few replies. */
  const settled = () => until(async () => (await api.echo(), stage.server.statistics.heldBytes < 100_000));
  return { ...directory, ...stage, proxy: stage.api, api, settled };
}

describe("a map at a server", () => {
  it("brings a list of 100 ids and a profile for each in one round trip", async () => {
    const { api, client } = await open();
    await api.echo();
    const names = map(api.ids(100), (id) => api.user(id).profile().name);
    // No message can be received in a microtask.
    for (let turn = 0; turn < 10; turn++) await Promise.resolve();
    expect(client.statistics.pendingCalls).to.equal(2);
    const { bytesSent } = client.statistics;
    expect((await names)[99]).to.equal("user 100");
    expect(client.statistics.bytesSent - bytesSent, "no call follows").to.be.below(100);
  });

  it("runs the calls of different elements side by side", async () => {
    const { api, log, gate } = await open();
    const result = map(api.ids(300), (id) => api.gated(id));
    await until(() => log.length === 300);
    gate.resolve();
    await result;
  });

  it("shows each call to the interceptors, checks, statistics and error hooks, and the map to no interceptor", async () => {
    const seen: string[] = [];
    const { api, served } = await open(
      {
        profile: "public",
        collectStatistics: true,
        interceptors: {
          incoming: [(call, next) => (seen.push(`${call.method} ${call.metadata.user as string}`), next())],
        },
        onCallError: (_error, { method }) => seen.push(`error in ${method}`),
      },
      { even: checked([z.number().multipleOf(2)], (id) => id) },
      { interceptors: { outgoing: [(call, next) => ((call.metadata.user = "Ada"), next())] } },
    );
    const masked = await rejection(map(api.ids(2), (id) => api.failAt(id, 2)));
    expect(masked.message).not.to.include("no 2");
    expect(seen).to.deep.equal(["ids Ada", "failAt Ada", "failAt Ada", "error in failAt"]);
    const refused = await rejection(map(api.ids(1), (id) => api.even(id)));
    expect(refused).to.be.instanceOf(RMIValidationError).and.include({ outcome: "not-run" });
    expect(refused.issues).to.have.length(1);
    expect(served.statistics.methods!.incoming["(map)"]).to.include({ calls: 2, errors: 2 });
  });

  it("gives each call of an idempotent view a key of its own", async () => {
    const { proxy } = await open({}, { key: () => farcall.currentCall()!.key });
    const api: any = pipeline(withOptions(proxy, { idempotent: true }));
    const keys: string[] = await map(api.ids(3), () => api.key());
    expect(new Set(keys.filter(Boolean)).size).to.equal(3);
  });

  it("cannot read what masking hides", async () => {
    const { api } = await open(
      { profile: "public", onCallError() {} },
      { report: () => ({ error: new Error("secret") }) },
    );
    expect(await map(api.ids(1), () => api.report().error.message)).not.to.include("secret");
  });

  it("counts each call against maxCallsPerSecond", async () => {
    const { api, log } = await open({ limits: { maxCallsPerSecond: 5 } });
    expect((await rejection(map(api.ids(1000), api.note))).message).to.include("maxCallsPerSecond");
    expect(log.length).to.be.below(100);
  });

  it("neither calls, passes nor sends an object that was revoked meanwhile", async () => {
    const uses = [(_, key, go) => key.turn(go), (api, key, go) => api.note(key, go), (_, key) => key];
    for (const use of uses) {
      const key = remote({ turn: () => log.push("turned") });
      const { api, log, gate } = await open({}, { key: () => key });
      const result = map(api.ids(1), () => {
        const pending = api.key();
        return use(api, pending, api.gated(pending));
      });
      await until(() => log.includes("waiting"));
      revoke(key);
      gate.resolve();
      expect(await rejection(result)).to.be.instanceOf(RMIResourceUnavailableError);
      expect(log).to.deep.equal(["waiting"]);
    }
  });

  it("starts no call while a new login is being checked", async () => {
    const login = deferred();
    let logins = 0;
    const { api, log, gate, served } = await open({ authenticate: () => (logins++ ? login.promise : "first") });
    const result = map(api.ids(1), (id) => api.note(api.gated(id)));
    await until(() => log.includes("waiting"));
    const passed = served.reauthenticate();
    gate.resolve();
    await until(() => logins === 2);
    expect(log).to.deep.equal(["waiting"]);
    login.resolve("second");
    await Promise.all([passed, result]);
  });

  it("finishes while the server closes its connection", async () => {
    const list = deferred();
    const { api, served, server, log, gate } = await open({ closeTimeout: 20_000 }, { list: () => list.promise });
    const result = map(api.list(), (id) => api.echo(api.gated(id)));
    await until(() => server.statistics.runningCalls === 2);
    served.close();
    const { framesReceived } = served.statistics;
    list.resolve([1, 2]);
    // The client's word that it has the list is a frame from after the close.
    await until(() => log.length === 2 && served.statistics.framesReceived > framesReceived);
    gate.resolve();
    expect(await result).to.have.length(2);
  });

  it("ends the live values that it does not send, and hears their failures", async () => {
    const broken = () => new Readable().destroy(new Error("no such file"));
    const { api, log } = await open({}, { broken, pause: () => new Promise((resolve) => setTimeout(resolve)) });
    expect(await map(api.ids(2), (id) => (api.broken(), api.pause(), api.feed(id).id))).to.deep.equal([1, 2]);
    await until(() => log.includes("cancelled 1") && log.includes("cancelled 2"));
  });

  it("lets go of everything when its session ends", async () => {
    const { api, log, gate, client, server } = await open();
    map(api.users(2), (user) => api.gated(user.boss()));
    await until(() => log.length === 2);
    client.abort();
    await until(() => log.includes("aborted"));
    gate.resolve();
    await until(() => [1, 2, 10, 20].every((id) => log.includes(`freed ${id}`)) && server.statistics.heldBytes === 0);
  });

  const nested = (list, depth: number, leaf) =>
    map(list, (id) => (depth > 1 ? nested(list, depth - 1, leaf) : leaf(id)));
  const floods: Record<string, (api) => unknown> = {
    "maps without calls": (api) => nested(api.ids(100), 6, (id) => id),
    "maps over lists of nulls": (api) => {
      const [ids, nulls] = [api.ids(1000), api.echo(Array(1000).fill(null))];
      return map(ids, () => map(nulls, (item) => item));
    },
    calls: (api) => nested(api.ids(100), 4, (id) => api.echo(id)),
    "a large constant": (api) => map(api.ids(1000), () => api.echo(new Uint8Array(500_000)).length),
    "a large constant in the result": (api) => map(api.ids(1000), () => new Uint8Array(500_000)),
    "copies of a result": (api) => {
      const ids = api.ids(2000);
      return map(ids, () => api.echo(ids).length);
    },
    "a long text, passed again and again": (api) => {
      const text = api.text(500_000);
      return map(api.ids(1000), () => api.failAt(0, text));
    },
    "large results along the way": (api) => map(api.ids(1000), () => api.text(500_000).length),
  };
  for (const [what, flood] of Object.entries(floods)) {
    it(`fails alone at a limit for ${what}, and gives its memory back`, async () => {
      const { api, settled } = await open({ profile: "public" });
      expect(await rejection(flood(api) as Promise<unknown>)).to.be.instanceOf(RMILimitError);
      await settled();
    });
  }

  it("pays for its values until the calls that outlast its failure have ended", async () => {
    const { api, gate, server, settled } = await open();
    await rejection(map(api.ids(1), () => [api.gated(), api.failAt(api.text(1_000_000).length, 1_000_000)]));
    expect(server.statistics.heldBytes).to.be.above(1_000_000);
    gate.resolve();
    await settled();
  });

  it("holds no more objects than maxReferences", async () => {
    const { api, log } = await open({ limits: { maxReferences: 10 } });
    expect((await rejection(map(api.ids(50), (id) => (api.user(id), id)))).message).to.include("maxReferences");
    expect(log.length).to.be.within(10, 11);
  });

  it("lets other connections go first, and hears its own caller", async () => {
    let units = 0;
    let asked: Promise<number> | undefined;
    const controller = new AbortController();
    const unit = () => {
      if (++units === 3) asked = light.root.units().finally(() => controller.abort());
      for (const end = performance.now() + 3; performance.now() < end;);
    };
    const { proxy, server } = await open({}, { unit, units: () => units });
    const light = await startClient(server.url);
    const api: any = pipeline(withOptions(proxy, { signal: controller.signal }));
    await Promise.all(Array.from({ length: 10 }, () => rejection(nested(api.ids(30), 2, () => api.unit()))));
    expect((await asked!) - 3).to.be.at.most(5);
    expect(await proxy.units()).to.be.below(100);
  });
});

for (const [name, start] of Object.entries(batchServers)) {
  describe(`a map in an HTTP batch of ${name}`, () => {
    it("takes one POST with its list, nested or not, and so does each map over a list that has come", async () => {
      const { root, log } = directoryFor(farcall);
      const { client, statuses } = await start({ root, profile: "public" });
      const api = client();
      const ids = api.ids(100);
      const rows = map(ids, (id) => map(api.user(id).profile().friends, (friend) => api.profile(friend).name));
      expect((await rows)[99]).to.deep.equal(["user 101", "user 102"]);
      expect(statuses).to.deep.equal([200]);
      await until(() => log.length === 100);
      expect((await map(ids, (id) => api.user(id).boss().profile().name))[0]).to.equal("user 10");
      expect(statuses).to.deep.equal([200, 200]);
    });
  });
}

class Vault extends RemoteObject {
  open() {
    return "secret";
  }
}
class Ticket {}
defineValueClass(Ticket, "test.map.Ticket", { write: () => "secret", read: () => new Ticket() });
class VaultKey {}
defineValueClass(VaultKey, "test.map.VaultKey", { write: () => 0, read: () => new Vault() });

describe("a hand-built map", () => {
  const MAP = 4;
  const template = (tokens: unknown[], ...parts: unknown[]) => [encode([[0, ...tokens]]), ...parts];
  const slot = (...part: unknown[]) => template([special(3), 0], part);
  const noArguments = () => template(lower([]));

  /** The reply to a map over `[1]`, whose plan and captures are given as tokens. The root is its only reference. */
  async function send(plan: unknown[], captures: unknown[] = [code(1, 1), special(3), 0]) {
    const server = await startServer({ root: directoryFor(farcall).root });
    const raw = await RawPeer.connect(server.url);
    expect(raw.welcome.maps).to.equal(true);
    raw.send(
      [type.CALL, 1, "", "ids", 1, 1, 1, 0],
      [type.CALL, 2, -1, MAP, 0, 2, ...lower([]), ...plan, ...captures, 1, "", 2],
    );
    const reply = await raw.reply(2);
    raw.lastCallId = 2;
    expect((await raw.call("", "echo", 1)).value).to.equal(1);
    return reply;
  }

  it("works as the protocol says", async () => {
    const call = [[-1], "name", template([code(1, 1), special(3), 0], [0])];
    expect(await send(lower([[call], slot(1)]))).to.deep.include({ type: type.RETURN, value: ["user 1"] });
  });

  it("is refused as a one-way call, whose reply would never come to free its objects", async () => {
    const { root, log } = directoryFor(farcall);
    const errors: unknown[] = [];
    const server = await startServer({ root, onError: (error) => errors.push(error) });
    const raw = await RawPeer.connect(server.url);
    const plan = lower([[[[-1], "user", template([code(1, 1), special(3), 0], [0])]], slot(0)]);
    raw.send(
      [type.CALL, 1, "", "ids", 1, 1, 1, 0],
      [type.CALL, 0, -1, MAP, 0, 2, ...lower([]), ...plan, code(1, 1), special(3), 0, 1, "", 2],
    );
    await raw.reply(1);
    await until(() => server.statistics.runningCalls === 0);
    raw.socket.terminate();
    await until(() => server.statistics.connections === 0);
    // The list and the map. Had `user` run, its object would have had to be freed.
    expect(server.statistics.calls - log.length).to.equal(2);
    expect(errors[0]).to.be.instanceOf(farcall.RMICallForbiddenError);
  });

  // The path is object 0, and the plan object 1.
  const endless = [code(1, 2), code(1, 1), code(1, 2), ...lower([0]), special(4), 1, ...lower(slot(0))];
  for (const [what, plan] of Object.entries({
    "a step that waits for itself": lower([[[[1], "echo", noArguments()]], slot(0)]),
    "a slot of an inner map": lower([[[[0], [[], slot(0)]]], slot(2)]),
    "a capture that is not there": lower([[], slot(-2)]),
    "a slot that is no integer": lower([[], slot(0.5)]),
    "a key that is no text": lower([[], slot(0, ["length"])]),
    "a reference without a part": lower([[], template([special(3), 0])]),
    "arguments that are no array": lower([[[[-1], "echo", template(["text"])]], slot(0)]),
    "an operation on a scope": lower([[[[-1], 0, noArguments()]], slot(0)]),
    "bytes that are no CBOR": lower([[], [Uint8Array.of(0xff)]]),
    "a plan that holds itself": endless,
    "no plan": lower("text"),
  })) {
    it(`is refused for ${what}`, async () => {
      expect((await send(plan)).value).to.include({ name: "RMIProtocolError", outcome: "not-run" });
    });
  }

  it("reaches no prototype, and no method that is not offered", async () => {
    for (const [target, method] of [
      [[-1], "constructor"],
      [[-1, "__proto__"], "toString"],
      [[0], "toFixed"],
      [[-1], null],
    ]) {
      const { value } = await send(lower([[[target, method, noArguments()]], slot(1)]));
      expect(value.name).to.equal("RMICallForbiddenError");
    }
  });

  it("can neither call nor get back what a value class's read makes of its data", async () => {
    const instance = (name: string) => [special(17), `test.map.${name}`, 0];
    const replies = [
      await send(lower([[[[-1], "open", noArguments()]], slot(1)]), [code(1, 1), ...instance("VaultKey")]),
      await send(lower([[], slot(-1)]), [code(1, 1), ...instance("Ticket")]),
      await send(lower([[], template(instance("Ticket"))])),
    ];
    for (const reply of replies) expect(reply.type).to.equal(type.FAIL);
  });
});
