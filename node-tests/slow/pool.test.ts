// A pool of three replicas, each a process, under the load of 12 callers. Set POOL_FIGURES to print what is measured.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "chai";
import { withOptions } from "farcall";
import type { PoolOptions } from "farcall/pool";
import { authority } from "../support/certificate.js";
import { afterTest } from "../support/clean-up.js";
import { startServer } from "../support/connections.js";
import { reservePort } from "../support/nats.js";
import { healthy, inTurn, startPool } from "../support/pools.js";
import { startProcess } from "../support/processes.js";
import { loadRelease } from "../support/release.js";
import { rejection, until } from "../support/waiting.js";

const NAMES = ["a", "b", "c"];
const CALLERS = 12;

function figure(text: string) {
  if (process.env.POOL_FIGURES) process.stdout.write(`\n${text}\n`);
}

async function startReplica(settings: object) {
  const replica = startProcess(new URL("../fixtures/pool/replica.ts", import.meta.url), [JSON.stringify(settings)]);
  const url = await replica.line();
  const stop = async () => {
    replica.child.kill("SIGTERM");
    expect(await replica.exited, replica.stderr()).to.equal(0);
  };
  return { ...replica, url, stop };
}

function startReplicas(settings: (name: string) => object | Promise<object> = () => ({})) {
  return Promise.all(NAMES.map(async (name) => startReplica({ name, ...(await settings(name)) })));
}

const urlsOf = (replicas: { url: string }[]) => replicas.map(({ url }) => url);

/** On a busy machine all replicas may be silent at once, which a service allows for with `holdCalls`. */
async function poolOf(addresses, options: PoolOptions = {}) {
  const pool = await startPool(addresses, { reconnect: { holdCalls: 30_000 }, ...options });
  await until(() => healthy(pool) === NAMES.length);
  return pool;
}

/** Starts the callers. Every other one makes idempotent calls. */
function startLoad({ root }) {
  const replies: { name: string; client?: string }[] = [];
  const failures: { error: any; idempotent: boolean }[] = [];
  let running = true;
  const callers = Array.from({ length: CALLERS }, async (_, n) => {
    const idempotent = n % 2 === 1;
    const api = withOptions(root, { idempotent });
    while (running) {
      await api.work().then(
        (reply) => replies.push(reply),
        (error) => (failures.push({ error, idempotent }), sleep(10)),
      );
    }
  });
  afterTest(() => (running = false));
  return {
    replies,
    /** Resolves when each of those replicas has served 20 more calls that pass the test. */
    reaches(names: string[], test = (_reply: (typeof replies)[number]) => true) {
      const start = replies.length;
      const served = (name: string) => replies.slice(start).filter((reply) => reply.name === name && test(reply));
      return until(() => names.every((name) => served(name).length >= 20));
    },
    /** Returns the failures. */
    async stop() {
      running = false;
      await Promise.all(callers);
      return failures;
    },
  };
}

async function sharesOf(replicas: { url: string }[]) {
  const load = startLoad(await poolOf(urlsOf(replicas)));
  await until(() => load.replies.length >= 1200);
  expect(await load.stop()).to.deep.equal([]);
  const shares = NAMES.map((name) => load.replies.filter((reply) => reply.name === name).length / load.replies.length);
  figure(`shares: ${shares.map((share) => `${(100 * share).toFixed(1)}%`).join(", ")}`);
  return shares;
}

describe("a pool of three processes", function () {
  this.timeout(180_000);

  it("gives each replica its share of a steady load, within 20%, under the public profile", async () => {
    const shares = await sharesOf(await startReplicas(() => ({ profile: "public" })));
    for (const share of shares) expect(share).to.be.within(0.8 / 3, 1.2 / 3);
  });

  it("gives under a tenth of the calls to a replica that is ten times slower", async () => {
    const [slow] = await sharesOf(await startReplicas((name) => ({ delay: name === "a" ? 200 : 20 })));
    expect(slow).to.be.above(0).and.below(0.1);
  });

  it("fails no call while each replica restarts, and while one is added and others are removed", async () => {
    const replicas = await startReplicas(async () => ({ port: await reservePort() }));
    let listed = urlsOf(replicas);
    // Some replica is always up, so no call needs `holdCalls`.
    const pool = await poolOf(() => listed, { refreshEvery: 200, reconnect: {} });
    const load = startLoad(pool);
    await load.reaches(NAMES);
    for (const [index, name] of NAMES.entries()) {
      await replicas[index].stop();
      replicas[index] = await startReplica({ name, port: Number(new URL(listed[index]).port) });
      await load.reaches(NAMES);
    }
    listed = [...listed, (await startReplica({ name: "d" })).url];
    await load.reaches([...NAMES, "d"]);

    // One leaves the list before it stops, and one after.
    listed = listed.slice(1);
    await until(() => pool.members.length === 3);
    await Promise.all([replicas[0].stop(), replicas[1].stop()]);
    listed = listed.slice(1);
    await until(() => pool.members.length === 2);
    await load.reaches(["c", "d"]);
    expect(await load.stop()).to.deep.equal([]);
    figure(`restarts: ${load.replies.length} calls`);
  });

  it('after kill -9 fails only the calls in flight there, as "unknown", and no idempotent one', async () => {
    const replicas = await startReplicas(() => ({ delay: 30 }));
    const pool = await poolOf(urlsOf(replicas));
    const [victim] = pool.members;
    const load = startLoad(pool);
    await load.reaches(NAMES);
    // These make sure that calls of both kinds are in flight there. They end only when they are cancelled.
    const controller = new AbortController();
    const [plain, repeatable] = [false, true].map((idempotent) =>
      Array.from({ length: 12 }, () =>
        rejection(withOptions(pool.root, { idempotent, signal: controller.signal }).hop()),
      ),
    );
    const errors: any[] = [];
    for (const call of plain) void call.then((error) => errors.push(error));
    await replicas[0].line();
    const noticed = new Promise<number>((resolve) =>
      victim.connection!.on("state", () => resolve(victim.callsInFlight)),
    );

    const start = performance.now();
    await replicas[0].kill();
    const inFlight = await noticed;
    const noticedAfter = performance.now() - start;
    await until(() => victim.callsInFlight === 0);
    const failedAfter = performance.now() - start;
    await load.reaches(["b", "c"]);
    const failures = await load.stop();
    const failed = [...errors, ...failures.map(({ error }) => error)];
    controller.abort("enough");

    expect(await Promise.all(repeatable)).to.deep.equal(Array(12).fill("enough"));
    expect(failures.filter(({ idempotent }) => idempotent)).to.deep.equal([]);
    expect(failed.length).to.be.within(1, inFlight - 1);
    for (const error of failed) expect(error).to.include({ code: "RMI_IO_FAILURE", outcome: "unknown" });
    figure(`kill: noticed at ${noticedAfter | 0} ms; ${failed.length} of ${inFlight} failed by ${failedAfter | 0} ms`);
  });

  it("gives a stopped replica no new calls after 2 s, and gives it calls again when it continues", async () => {
    const replicas = await startReplicas();
    const sentTo: unknown[] = [];
    const outgoing = (call, next) => (sentTo.push(call.connection), next());
    const pool = await poolOf(urlsOf(replicas), { interceptors: { outgoing } });
    const [victim] = pool.members;
    const load = startLoad(pool);
    await load.reaches(NAMES);

    const start = performance.now();
    replicas[0].child.kill("SIGSTOP");
    const noticed = until(() => !victim.healthy).then(() => performance.now() - start);
    // A busy machine delays these short timers as it does the pool's own.
    await inTurn(8, () => sleep(250));
    expect(victim.healthy).to.equal(false);
    sentTo.length = 0;
    // With this many, the stopped replica has the fewest calls in flight.
    await Promise.all(Array.from({ length: 100 }, () => pool.root.work()));
    await load.reaches(["b", "c"]);
    expect(sentTo.filter((connection) => connection === victim.connection)).to.have.length(0);

    const continued = performance.now();
    replicas[0].child.kill("SIGCONT");
    await until(() => sentTo.includes(victim.connection));
    figure(
      `stop: unhealthy at ${(await noticed) | 0} ms; calls ${(performance.now() - continued) | 0} ms after SIGCONT`,
    );
    await load.reaches(NAMES);
    expect(await load.stop()).to.deep.equal([]);
  });

  it("stops the work two hops away, on a deadline and on an abort", async () => {
    const last = await startReplica({ name: "last" });
    const replicas = await startReplicas(() => ({ next: [last.url] }));
    const pool = await poolOf(urlsOf(replicas));
    const load = startLoad(pool);

    const start = Date.now();
    const late = rejection(withOptions(pool.root, { timeout: 2000 }).hop());
    const { deadline } = JSON.parse(await last.line());
    // Each hop adds the time that the call took to reach it.
    expect(deadline).to.be.within(start + 1990, Date.now() + 2010);
    expect([(await late).code, await last.line()]).to.deep.equal(["RMI_TIMEOUT", "stopped"]);
    const stoppedAfter = Date.now() - start - 2000;

    const controller = new AbortController();
    const aborted = rejection(withOptions(pool.root, { signal: controller.signal }).hop());
    expect(await last.line()).to.equal("{}");
    const abortedAt = performance.now();
    controller.abort("enough");
    expect([await aborted, await last.line()]).to.deep.equal(["enough", "stopped"]);
    figure(
      `hops: stopped ${stoppedAfter} ms after the deadline, ${(performance.now() - abortedAt) | 0} after the abort`,
    );
    expect(await load.stop()).to.deep.equal([]);
    // The pool in each replica lets its process end.
    await Promise.all(replicas.map(({ stop }) => stop()));
  });

  it("fails no call while the certificates and their authority are replaced on both ends", async () => {
    const [old, fresh] = [authority("old authority"), authority("new authority")];
    const replicas = await startReplicas((name) => ({ tls: { ...old.issue(name), ca: [old.cert] } }));
    let tls = { ...old.issue("old client"), ca: [old.cert] };
    const pool = await poolOf(urlsOf(replicas), { tls: () => tls, reconnect: {} });
    const roots = () => pool.members.map(({ connection }) => connection!.root);
    const load = startLoad(pool);
    await load.reaches(NAMES, ({ client }) => client === "old client");

    // Both ends first trust both authorities, then show the new certificates, and then trust only the new authority.
    const steps = [
      { issuer: old, ca: [old.cert, fresh.cert], client: "second client" },
      { issuer: fresh, ca: [old.cert, fresh.cert], client: "third client" },
      { issuer: fresh, ca: [fresh.cert], client: "new client" },
    ];
    for (const { issuer, ca, client } of steps) {
      tls = { ...issuer.issue(client), ca };
      for (const [index, name] of NAMES.entries()) {
        await roots()[index].useCertificate({ ...issuer.issue(name), ca });
        await roots()[index].closeConnections();
        await load.reaches([name], (reply) => reply.client === client);
      }
    }
    expect(await load.stop()).to.deep.equal([]);
    figure(`certificates: ${load.replies.length} calls`);

    const outdated = [
      { ...old.issue("old client"), ca: [fresh.cert] },
      { ...fresh.issue("new client"), ca: [old.cert] },
    ];
    for (const tls of outdated)
      expect((await rejection(startPool(urlsOf(replicas), { tls }))).code).to.equal("RMI_IO_FAILURE");
  });
});

describe("a pool of released servers", () => {
  it("finds them healthy while idle, and fails no call when one closes", async () => {
    const releases = [await loadRelease("502d87a"), await loadRelease("77ddf08")];
    const rootOf = (name: string) => ({ work: () => sleep(5, { name }) });
    const servers = await Promise.all([
      ...releases.map(({ server }, n) => new server.RMIServer({ root: rootOf(NAMES[n]) }).start()),
      startServer({ root: rootOf("c") }),
    ]);
    for (const server of servers) afterTest(() => server.closeWait());
    const pool = await poolOf(urlsOf(servers), { timeout: 60_000, reconnect: {} });
    const framesOf = () => pool.members.map(({ connection }) => connection!.statistics.framesReceived);
    const before = framesOf();
    await until(() => framesOf().every((frames, n) => frames >= before[n] + 4), undefined, 14_000);
    expect(healthy(pool)).to.equal(3);

    const load = startLoad(pool);
    await load.reaches(NAMES);
    for (const server of servers.slice(0, 2)) await server.closeWait();
    await load.reaches(["c"]);
    expect(await load.stop()).to.deep.equal([]);
  });
});
