import { expect } from "chai";
import { connectOverNats, serveOnNats } from "farcall/nats";
import { TaskRunner, defineTask } from "farcall/tasks";
import { BUCKET, STREAM } from "../fixtures/tasks/cluster.js";
import { PATIENCE, eventually, startNodes } from "../fixtures/tasks/nodes.js";
import { released } from "../support/release.js";
import { rejection } from "../support/waiting.js";

const fields = { computationTokens: 1, remoteDispatchable: true, cacheable: true };
const NOTE = "farcall will check the new replicas.";
const range = (count: number) => Array.from({ length: count }, (_, n) => n);
const random = defineTask("random", fields, (_input: number) => Math.random());

describe("on three nodes,", function () {
  this.timeout(3 * PATIENCE);

  const replicas = (cluster) =>
    Promise.all([STREAM, BUCKET].map(async (name) => (await cluster.info(name)).config.num_replicas));

  it("workers that start together, before the first election, all serve", async () => {
    const cluster = await startNodes();
    for (const namespace of ["default", "second", "third"]) {
      const tasks = range(3).map((n) =>
        defineTask(`t${n}`, fields, (_: number, { environment }) => environment.worker),
      );
      const options = (n: number) => ({ namespace, environment: { worker: n % 2 } });
      await Promise.all(range(18).map((n) => cluster.worker(n % 3, tasks, options(n))));
      const runner = await cluster.runner(0, { namespace });
      for (const result of await Promise.all(range(30).map((n) => runner.run(tasks[n % 3], n)))) {
        expect(result).to.be.oneOf([0, 1]);
      }
    }
    expect(await replicas(cluster)).to.eql([3, 3]);
  });

  it("what was made while a node was missing gets its replicas later", async () => {
    const cluster = await startNodes({}, 2);
    const first = await (await cluster.worker(0, [random])).run(random, 1);
    expect(await replicas(cluster)).to.eql([1, 1]);
    const refusal = await rejection(cluster.worker(0, [random], { namespace: "strict", replicas: 3 }));
    expect(refusal.message).to.include("no suitable peers").and.include("replicas: 3");

    await cluster.startNode(2);
    await eventually(() => cluster.manager.streams.add({ name: "needs-three", num_replicas: 3 }));
    expect(await (await cluster.worker(1, [random])).run(random, 1)).to.equal(first);
    expect(await replicas(cluster)).to.eql([3, 3]);
  });

  it("the release's stream and bucket keep their results, and survive a node once replicas is set", async () => {
    const cluster = await startNodes();
    await cluster.elected();
    const old = released.tasks.defineTask("random", fields, random.body);
    const oldWorker = await cluster.worker(0, [old], {}, released.tasks.TaskRunner);
    const results = await Promise.all(range(10).map((n) => oldWorker.run(old, n)));
    await oldWorker.close();
    const runAll = (runner) => Promise.all(range(10).map((n) => runner.run(random, n)));

    const plain = await cluster.worker(1, [random]);
    expect(await runAll(plain)).to.eql(results);
    expect(await replicas(cluster)).to.eql([1, 1]);
    await plain.close();

    const victim = await cluster.leaderOf(STREAM);
    await (await cluster.worker(1, [random], { replicas: 3 })).run(random, 10);
    await Promise.all([cluster.whole(STREAM), cluster.whole(BUCKET)]);
    await cluster.nodes[victim].kill();
    await cluster.info(BUCKET);
    const runner = await cluster.runner((victim + 1) % 3);
    expect(await runAll(runner)).to.eql(results);
    expect(await runner.run(random, 11)).to.be.a("number");
  });

  it("a stream that has grown is rid of finished tickets, and keeps those that wait", async () => {
    const cluster = await startNodes();
    const [busy, waiting] = ["busy", "waiting"].map((name) => defineTask(name, { remoteDispatchable: true }, () => 1));
    await (await cluster.worker(0, [busy, waiting], { replicas: 1 })).close();
    const consumers = await cluster.manager.consumers.list(STREAM).next();
    const idle = consumers.find(({ name }) => name.includes(waiting.id))!;
    await cluster.manager.jetstream().publish(idle.config.filter_subject!, "waits");

    const worker = await cluster.worker(1, [busy], { replicas: 3, ackWait: 1000 });
    await Promise.all(range(20).map(() => worker.run(busy)));
    await eventually(async () => (await cluster.info(STREAM)).state.messages === 1);
    const queue = await cluster.manager.jetstream().consumers.get(STREAM, idle.name);
    expect((await queue.next())!.string()).to.equal("waits");
  });

  it("a run on a stream that has grown outlives its worker, after finished tickets were removed", async () => {
    const cluster = await startNodes();
    let starts = 0;
    const task = defineTask("stalls", { remoteDispatchable: true, computationTokens: 1 }, (stalls: boolean) =>
      stalls && ++starts === 1 ? new Promise(() => {}) : "done",
    );
    const quick = { ackWait: 1000, maxSilence: 2000 };
    await (await cluster.worker(0, [task], { ...quick, replicas: 1 })).close();
    const nats = await cluster.connect(1);
    // Its task never ends, so it cannot be closed.
    await new TaskRunner({ ...quick, nats, replicas: 3, onError() {} }).serve([task]);
    const runner = await cluster.runner(2, quick);
    await runner.run(task, false);
    const result = runner.run(task, true);
    await eventually(async () => starts === 1 && (await cluster.info(STREAM)).state.messages === 1);

    await cluster.worker(0, [task], quick);
    await nats.close();
    await eventually(() => starts === 2);
    expect(await result).to.equal("done");
  });

  it("a runner that asks for one replica leaves a stream that lacks its replicas for the others to grow", async () => {
    const cluster = await startNodes({}, 2);
    await (await cluster.worker(0, [random])).run(random, 0);
    await cluster.startNode(2);
    await eventually(() => cluster.manager.streams.add({ name: "needs-three", num_replicas: 3 }));
    await (await cluster.worker(1, [random], { replicas: 1 })).run(random, 1);
    await (await cluster.worker(0, [random])).run(random, 2);
    expect(await replicas(cluster)).to.eql([3, 3]);
  });

  it("a runner that asks for fewer replicas than there are takes none away", async () => {
    const cluster = await startNodes();
    await cluster.elected();
    await (await cluster.worker(0, [random])).run(random, 1);
    await (await cluster.worker(1, [random], { replicas: 1 })).run(random, 2);
    expect(await replicas(cluster)).to.eql([3, 3]);
  });

  describe("idle queues that have just got their replicas survive their first node", () => {
    // The server's fault strikes only some of the queues.
    const tasks = range(24).map((n) => defineTask(`t${n}`, { ...fields, cacheable: false }, () => n));

    async function withOneReplica() {
      const cluster = await startNodes();
      await (await cluster.worker(0, tasks, { replicas: 1 })).close();
      const victim = await cluster.leaderOf(STREAM);
      return { cluster, victim, survivor: (victim + 1) % 3 };
    }

    async function expectSurvival(cluster, victim: number, survivor: number) {
      await cluster.nodes[victim].kill();
      const worker = await cluster.worker(survivor, tasks);
      expect(await Promise.all(tasks.map((task) => worker.run(task)))).to.eql(range(tasks.length));
      expect((await cluster.info(STREAM)).config.description ?? "").to.equal("");
    }

    it("when several workers make the change together", async () => {
      const { cluster, victim, survivor } = await withOneReplica();
      await Promise.all(range(3).map((n) => cluster.worker(n, [random], { replicas: 3 })));
      await expectSurvival(cluster, victim, survivor);
    });

    it("when the worker that began the change has died", async () => {
      const { cluster, victim, survivor } = await withOneReplica();
      await cluster.manager.streams.update(STREAM, { num_replicas: 3, description: NOTE });
      await cluster.worker(survivor, [random]);
      await expectSurvival(cluster, victim, survivor);
    });
  });

  it("streams and buckets that have just got their replicas survive their first node, with their contents", async () => {
    const cluster = await startNodes();
    // The server's fault strikes only some of the streams, and only those with messages.
    const namespaces = range(40).map((n) => `n${n}`);
    const streamsOf = (namespace: string) => [`farcall_tasks_${namespace}`, `KV_farcall_results_${namespace}`];
    const results: number[] = [];
    for (const namespace of namespaces) {
      const worker = await cluster.worker(0, [random], { namespace, replicas: 1 });
      results.push(await worker.run(random, 0));
      await worker.close();
      await cluster.manager.jetstream().publish(`farcall.tasks.${namespace}.tickets.unserved`);
    }

    // A few at a time: a server that is swamped with elections can let an empty replica win the first one.
    const serving: Promise<unknown>[] = [];
    const hasGrown = async (stream: string) => (await cluster.info(stream)).cluster.replicas?.length === 2;
    for (let first = 0; first < namespaces.length; first += 4) {
      const some = namespaces.slice(first, first + 4);
      serving.push(...some.map((namespace) => cluster.worker(1, [random], { namespace, replicas: 3 })));
      await Promise.all(some.flatMap(streamsOf).map((stream) => eventually(() => hasGrown(stream))));
    }
    await Promise.all(serving);
    await cluster.nodes[0].kill();
    for (const { config, state } of await Promise.all(namespaces.flatMap(streamsOf).map(cluster.info))) {
      expect([config.num_replicas, state.messages, config.description ?? ""], config.name).to.eql([3, 1, ""]);
    }
    const runners = await Promise.all(namespaces.map((namespace) => cluster.runner(2, { namespace })));
    expect(await Promise.all(runners.map((runner) => runner.run(random, 0)))).to.eql(results);
  });

  it("the release's bucket gets its bound and its replicas from a run, and the next worker checks them", async () => {
    const cluster = await startNodes();
    await cluster.elected();
    const old = released.tasks.defineTask("random", fields, random.body);
    await (await cluster.runner(0, {}, released.tasks.TaskRunner)).run(old, 0);
    await (await cluster.runner(1, { replicas: 3 })).run(random, 0);
    const { config } = await cluster.info(BUCKET);
    expect(config).to.include({ num_replicas: 3, description: NOTE });
    expect(config.max_bytes).to.be.above(0);

    const quitter = await cluster.runner(2);
    await Promise.all([quitter.serve([random]), cluster.info(STREAM).then(() => quitter.close())]);
    expect((await cluster.info(BUCKET)).config.description).to.equal(NOTE);
    await cluster.worker(2, [random]);
    expect((await cluster.info(BUCKET)).config.description ?? "").to.equal("");
  });

  for (const [what, options] of Object.entries({
    servers: { jetstream: "max_file_store: 16MB" },
    account: {
      config: `accounts { A { jetstream { max_file: 48MB, max_bytes_required: true }, users: [{ user: a, password: a }] } }
        no_auth_user: a`,
    },
  })) {
    it(`results give way to tickets in the small store of the ${what}`, async () => {
      const cluster = await startNodes(options);
      const large = defineTask("large", fields, (n: number) => new Uint8Array(500_000).fill(n));
      await Promise.all(range(3).map((n) => cluster.worker(n, [large])));
      const runner = await cluster.runner(0);
      const results = await Promise.all(range(80).map((n) => runner.run(large, n)));
      expect(results.map((bytes) => bytes[0])).to.eql(range(80));
      const { config, state } = await cluster.info(BUCKET);
      expect(config.num_replicas).to.equal(3);
      expect(state.bytes).to.be.within(1e6, 8 * 2 ** 20);
    });
  }

  it("a service can be reached through every node as soon as it is served", async () => {
    const cluster = await startNodes({ jetstream: false });
    const [here, ...others] = await Promise.all(range(3).map((n) => cluster.connect(n)));
    here.subscribe("routed", { callback: (_, message) => void message.respond() });
    for (const nats of others) await eventually(() => nats.request("routed"));
    for (const n of range(300)) {
      await using _service = await serveOnNats(here, `service ${n}`, { root: {} });
      await (await connectOverNats(others[n % 2], `service ${n}`)).closeWait();
    }
    expect((await rejection(connectOverNats(here, "missing"))).message).to.include("Nobody offers");
  });
});
