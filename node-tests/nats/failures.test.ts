import { expect } from "chai";
import { RMIIOFailureError, RMIResourceUnavailableError, type RMIConnection } from "farcall";
import { HEADER_BYTES } from "../../src/nats/packets.js";
import { loseMessages, overNats, startNats, startNatsClient, startService } from "../support/nats.js";
import { startProcess } from "../support/processes.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

/** With heartbeats out of the way, only the transport can notice what goes wrong. */
const prompt = {
  probeInterval: 50,
  heartbeat: { interval: 600_000, timeout: 600_000 },
  reconnect: { minDelay: 5, maxDelay: 50 },
};
/** A loaded machine may take its time to bring an instance back. */
const patient = { ...prompt, failoverDelay: 30_000 };

function ledger() {
  const runs: number[] = [];
  const root = {
    record(id: number, confirm) {
      runs.push(id);
      return confirm(id);
    },
  };
  return { runs, root };
}

/** Keeps 32 calls in flight, each with a callback, until `finish`, which checks that each ran once and in order. */
function load(client: RMIConnection<any>, runs: number[]) {
  const confirmed: number[] = [];
  let [made, resumes, running] = [0, 0, true];
  const confirm = (id: number) => confirmed.push(id) && id;
  client.on("state", (state) => state === "open" && resumes++);
  const lanes = Promise.all(
    Array.from({ length: 32 }, async () => {
      for (; running;) {
        const id = made++;
        expect(await client.root.record(id, confirm)).to.equal(id);
      }
    }),
  );
  const reach = (condition: () => boolean) => Promise.race([lanes, until(condition)]);
  return {
    untilResumes: (count: number) => reach(() => resumes >= count),
    progress() {
      const target = made + 300;
      return reach(() => made >= target);
    },
    async finish() {
      running = false;
      await lanes;
      const all = Array.from({ length: made }, (_, id) => id);
      expect(runs).to.deep.equal(all);
      expect(confirmed).to.deep.equal(all);
    },
  };
}

async function startInstance(url: string, name: string) {
  const instance = startProcess(new URL("../fixtures/nats/instance.ts", import.meta.url), [url, name]);
  await instance.line();
  return instance;
}

/** Each node has learned of the others' subscriptions by the time this resolves. */
async function startCluster() {
  const nodes: Awaited<ReturnType<typeof startNats>>[] = [];
  while (nodes.length < 3) nodes.push(await startNats({ routes: nodes.map(({ clusterPort }) => clusterPort) }));
  const probes = await Promise.all(nodes.map((node) => node.connect({ reconnect: false })));
  for (const [index, nats] of probes.entries())
    nats.subscribe(`node.${index}`, { callback: (_, m) => void m.respond() });
  const answers = (nats, index) => nats.request(`node.${index}`).catch(() => false);
  for (const nats of probes) for (const index of probes.keys()) await until(() => answers(nats, index));
  return nodes;
}

describe("over NATS, every call runs exactly once", () => {
  it("while the broker is killed and restarted", async () => {
    const { runs, root } = ledger();
    const { broker, client } = await overNats(root, prompt, patient);
    // A redial that went to the queue group would lose its session to one of these.
    for (let count = 0; count < 3; count++) await startService(await broker.connect(), "test", ledger());
    const calls = load(client, runs);
    for (let round = 1; round <= 4; round++) {
      await calls.progress();
      await broker.restart();
      await calls.untilResumes(round);
    }
    await calls.progress();
    await calls.finish();
  });

  it("when its instance is the last to come back to the broker", async () => {
    const { runs, root } = ledger();
    const broker = await startNats();
    await startService(await broker.connect({ reconnectTimeWait: 2000 }), "test", { root });
    const client = await startNatsClient(await broker.connect(), "test");
    await startService(await broker.connect(), "test", ledger());
    const calls = load(client, runs);
    await calls.progress();
    await broker.restart();
    await calls.untilResumes(1);
    await calls.finish();
  });

  for (const [victim, whose] of ["the client's", "the instance's"].entries()) {
    it(`when ${whose} node of a three-node cluster is killed`, async () => {
      const nodes = await startCluster();
      const { runs, root } = ledger();
      await startService(await nodes[1].connect(), "test", { root, ...prompt });
      const client = await startNatsClient(await nodes[0].connect(), "test", { ...patient, waitForServer: true });
      await startService(await nodes[2].connect(), "test", ledger());
      const calls = load(client, runs);
      await calls.progress();
      await nodes[victim].kill();
      await calls.untilResumes(1);
      await calls.progress();
      await calls.finish();
    });
  }

  it("when messages of every kind are lost without a word", async () => {
    const { runs, root } = ledger();
    const { client, near, far } = await overNats(root, prompt, patient, { maxPayload: 256 });
    let seed = 1;
    for (const nats of [near, far]) loseMessages(nats, () => (seed = (seed * 48_271) % 0x7fffffff) % 40 === 0);
    const calls = load(client, runs);
    await calls.untilResumes(25);
    await calls.finish();
  });

  for (const [side, what] of [
    ["near", "call"],
    ["far", "result"],
  ]) {
    it(`when the ${what} is lost and nothing follows it`, async () => {
      let count = 0;
      const setup = await overNats({ next: () => ++count }, prompt, patient);
      // The second is the greeting of the resume.
      let losses = 0;
      loseMessages(setup[side], (payload) => payload.length > HEADER_BYTES && losses++ < 2);
      expect(await setup.api.next()).to.equal(1);
      expect([count, losses > 2]).to.deep.equal([1, true]);
    });
  }
});

describe("an instance on NATS", () => {
  it("that is killed fails its calls as unknown, and the root rebinds to the survivor", async () => {
    const broker = await startNats();
    const doomed = await startInstance(broker.url, "doomed");
    const client = await startNatsClient(await broker.connect(), "test", { ...prompt, failoverDelay: 200 });
    await startService(await broker.connect(), "test", { root: { name: () => "survivor" } });
    const api = client.root;
    const thing = await api.thing();
    const started = deferred();
    const call = rejection(api.hang(() => started.resolve()));
    await started.promise;

    const moved = nextEvent(client, "session");
    await doomed.kill();
    expect(await call)
      .to.be.instanceOf(RMIIOFailureError)
      .and.include({ outcome: "unknown" });
    await moved;
    expect(await api.name()).to.equal("survivor");
    expect(await rejection(thing.name())).to.be.instanceOf(RMIResourceUnavailableError);
  });

  it("that took a client over is the one that its resumes go to", async () => {
    const { broker, near, client, service } = await overNats({}, prompt, patient);
    await startService(await broker.connect(), "test", { root: { name: () => "successor" } });
    await Promise.all([nextEvent(client, "session"), service.closeWait()]);
    for (let count = 0; count < 5; count++) await startService(near, "test", { root: { name: () => "other" } });
    for (let round = 0; round < 3; round++) {
      await Promise.all([nextEvent(client, "state", (state) => state === "open"), near.reconnect()]);
      expect(await client.root.name()).to.equal("successor");
    }
  });

  it("that falls behind is sent no more than the broker will hold", async () => {
    const broker = await startNats({ config: 'max_pending: 4MB, write_deadline: "60s"' });
    const instance = await startInstance(broker.url, "slow");
    const nats = await broker.connect();
    const client = await startNatsClient(nats, "test", patient);
    const states: string[] = [];
    client.on("state", (state) => states.push(state));

    instance.child.kill("SIGSTOP");
    const call = client.root.take(new Uint8Array(30 * 2 ** 20));
    await until(() => nats.stats().outBytes > 2 ** 20);
    await nats.flush();
    expect(nats.stats().outBytes).to.be.below(3 * 2 ** 20);
    instance.child.kill("SIGCONT");
    expect(await call).to.equal(30 * 2 ** 20);
    expect(states).to.deep.equal([]);
  });

  it("that the broker cuts off as a slow consumer loses nothing", async () => {
    const broker = await startNats({ config: 'max_pending: 1MB, write_deadline: "1s"' });
    const instance = await startInstance(broker.url, "slow");
    const nats = await broker.connect();
    const clients = await Promise.all(Array.from({ length: 12 }, () => startNatsClient(nats, "test", patient)));

    instance.child.kill("SIGSTOP");
    const size = 2 * 2 ** 20;
    const cutOff = nextEvent(clients[0], "state");
    const calls = clients.map(({ root }) => root.take(new Uint8Array(size)));
    await cutOff;
    instance.child.kill("SIGCONT");
    const totals = await Promise.all(calls);
    expect(totals.toSorted((a, b) => a - b)).to.deep.equal(clients.map((_, index) => (index + 1) * size));
  });

  it("frees the session of a client that has vanished, after the resume window", async () => {
    const { near, service } = await overNats({}, { ...prompt, reconnect: { resumeWindow: 50 } });
    loseMessages(near, () => true);
    await near.close();
    await until(() => service.connections.length === 0);
  });
});
