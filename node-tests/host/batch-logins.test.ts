// One `httpBatch` root that a web server uses for all its users.
import { AsyncLocalStorage } from "node:async_hooks";
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import { currentCall, httpBatch, mapRemote, oneWay, remote } from "farcall";
import { batchServers } from "../support/batches.js";
import { deferred, rejection, until } from "../support/waiting.js";

const users = new AsyncLocalStorage<{ name: string }>();
const user = () => users.getStore()!.name;
const NAMES = ["ann", "bob", "cy"];
const who = () => currentCall()!.connection.identity as string;

async function start() {
  const notes: unknown[] = [];
  const root = {
    inbox: () => `mail of ${who()}`,
    tag: (value: unknown) => ({ by: who(), value }),
    note: (value: unknown) => void notes.push([who(), value]),
    folders: () => [1, 2],
    account: () =>
      remote({
        owner: (
          (name) => () =>
            name
        )(who()),
      }),
    ownerOf: (account: any) => account.owner(),
  };
  const authenticate = (credentials: any, { headers }: any) => credentials?.name ?? credentials ?? headers["x-user"];
  return { ...(await batchServers.RMIServer({ root, authenticate })), notes };
}

/** Each user's request waits for one shared promise, so that all their calls are made in the same tick. */
function together<T>(work: (name: string) => PromiseLike<T>, names = NAMES): Promise<T[]> {
  const shared = Promise.resolve();
  return Promise.all(names.map((name) => users.run({ name }, async () => (await shared, work(name)))));
}

const reused = { name: "" };
const ways = {
  auth: { auth: user },
  "an async auth": { auth: async () => (await setImmediate(), user()) },
  "an auth that reuses its object": { auth: () => Object.assign(reused, { name: user() }) },
  "a getter for auth": {
    get auth() {
      return user();
    },
  },
  headers: { headers: () => ({ "x-user": user() }) },
  "async headers": { headers: async () => (await setImmediate(), { "x-user": user() }) },
  "a getter among the headers": {
    headers: {
      get "x-user"() {
        return user();
      },
    },
  },
  fetch: {
    fetch: (url: string, init: RequestInit) => ((init.headers as Headers).set("x-user", user()), fetch(url, init)),
  },
};

describe("one httpBatch root for several users", () => {
  for (const [way, options] of Object.entries(ways)) {
    it(`runs each call as its own user, who comes from ${way}`, async () => {
      const api = httpBatch<any>((await start()).url, options);
      expect(await together(() => api.inbox())).to.deep.equal(NAMES.map((name) => `mail of ${name}`));
    });
  }

  it("keeps each user's dependent calls, references and maps in one request", async () => {
    const { url, server } = await start();
    const api = httpBatch<any>(url, { auth: user });
    const results = await together(async () => {
      const account = api.account();
      await Promise.resolve();
      const folders = mapRemote(api.folders(), (id) => api.tag(id).by);
      return Promise.all([api.ownerOf(account), api.tag(account.owner()).value, folders, account.then(Object.keys)]);
    });
    expect(results).to.deep.equal(NAMES.map((name) => [name, name, [name, name], []]));
    expect(server.statistics.refusals).to.equal(0);
  });

  it("lets calls with the same login share a request, in order, and asks once for each context", async () => {
    let [asked, logins] = [0, 0];
    const order: number[] = [];
    const root = { add: (n: number) => order.push(n) };
    const { url } = await batchServers.RMIServer({ root, authenticate: () => ++logins });
    const api = httpBatch<any>(url, { auth: () => (asked++, user()) });
    let n = 0;
    await together(() => Promise.all([api.add(n++), api.add(n++)]), ["ann", "ann"]);
    expect({ asked, logins, order }).to.deep.equal({ asked: 2, logins: 1, order: [0, 1, 2, 3] });
  });

  it("runs a call as its own user if its argument is another user's pending result", async () => {
    const { url, notes } = await start();
    const api = httpBatch<any>(url, { auth: user });
    const mail = users.run({ name: "ann" }, () => ({ pending: api.inbox() })).pending;
    const argument = { mail, n: 1 };
    const [first, second] = users.run({ name: "bob" }, () => {
      const tagged = api.tag(argument);
      oneWay<any>(api).note(mail);
      return [tagged, api.tag(tagged.by)];
    });
    argument.n = 2;
    expect(await first).to.deep.equal({ by: "bob", value: { mail: "mail of ann", n: 1 } });
    expect(await second).to.deep.equal({ by: "bob", value: "bob" });
    await until(() => notes.length > 0);
    expect(notes).to.deep.equal([["bob", "mail of ann"]]);
  });

  it("refuses a call on another user's pending object", async () => {
    const api = httpBatch<any>((await start()).url, { auth: user });
    const [account] = users.run({ name: "ann" }, () => [api.account()]);
    const [stolen] = users.run({ name: "bob" }, () => [account.owner()]);
    const [own] = users.run({ name: "ann" }, () => [account.owner()]);
    const error = await rejection(stolen);
    expect([error.outcome, await own]).to.deep.equal(["not-run", "ann"]);
    expect(error.message).to.include("other credentials");
  });

  it("keeps the user of a call that has to wait for its argument", async () => {
    const api = httpBatch<any>((await start()).url, { auth: user });
    const [mail] = users.run({ name: "ann" }, () => [api.inbox()]);
    await setImmediate();
    expect(await together(() => api.tag(mail).by)).to.deep.equal(NAMES);
  });

  it("serves the other users if the auth of one fails or never returns", async () => {
    const stuck = deferred();
    const auth = () => (user() === "ann" ? stuck.promise : user() === "bob" ? Promise.reject(new Error("no")) : user());
    const api = httpBatch<any>((await start()).url, { auth });
    const [ann, bob, cy] = NAMES.map((name) => users.run({ name }, () => [api.inbox()])[0]);
    expect([await cy, (await rejection(bob)).outcome]).to.deep.equal(["mail of cy", "not-run"]);
    stuck.resolve("ann");
    expect(await ann).to.equal("mail of ann");
  });
});
