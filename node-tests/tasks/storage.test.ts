import { Kvm } from "@nats-io/kv";
import { expect } from "chai";
import { RMIConfigurationError } from "farcall";
import { TaskRunner, defineTask } from "farcall/tasks";
import { BUCKET, STREAM, startCluster } from "../fixtures/tasks/cluster.js";
import { afterTest } from "../support/clean-up.js";
import { released } from "../support/release.js";
import { rejection, until } from "../support/waiting.js";

const MiB = 2 ** 20;
const heavy = { computationTokens: 1, remoteDispatchable: true };
const onWorker = { environment: { worker: true } };
const where = defineTask("where", heavy, (_: unknown, { environment }) => (environment.worker ? "worker" : "here"));
const range = (count: number) => Array.from({ length: count }, (_, n) => n);
const smallServer = { jetstream: "max_file_store: 16MB" };

function account(limits: string) {
  return { config: `accounts { A { jetstream { ${limits} }, users: [{ user: a, password: a }] } }\nno_auth_user: a` };
}

/** A cacheable task with results of 500 kB, and the inputs for which it has run. */
function large(define = defineTask, fields = {}) {
  const made: number[] = [];
  const task = define("large", { cacheable: true, ...fields }, (n: number) => {
    made.push(n);
    return new Uint8Array(500_000).fill(n);
  });
  return { task, made };
}

async function inTurn(runner: TaskRunner, task, inputs: number[]) {
  for (const n of inputs) expect((await runner.run<number, Uint8Array>(task, n))[0]).to.equal(n);
}

async function releasedRunner(cluster, options = {}) {
  const runner = new released.tasks.TaskRunner({ nats: await cluster.server.connect(), ...options });
  afterTest(() => runner.close());
  return runner;
}

describe("the tasks' storage", () => {
  it("is shared with a runner that makes it at the same moment, which the server calls an overlap", async () => {
    const cluster = await startCluster();
    const nats = await cluster.server.connect();
    const request = nats.request.bind(nats);
    let overlaps = 0;
    nats.request = async (subject, data, options) => {
      if (!subject.includes("STREAM.CREATE")) return request(subject, data, options);
      await request(subject, data, options);
      overlaps++;
      const config = JSON.parse(Buffer.from(data as Uint8Array).toString());
      const twin = { ...config, name: `${config.name}2`, max_bytes: -1 };
      return request(`${subject}2`, JSON.stringify(twin), options);
    };
    const worker = new TaskRunner({ nats, ...onWorker });
    afterTest(() => worker.close());
    await worker.serve([where]);
    expect(overlaps).to.be.above(0);
    expect(await worker.run(where, 1)).to.equal("worker");
  });

  for (const [what, options] of Object.entries({
    "a small server": smallServer,
    "a small account": account("max_file: 16MB"),
    "an account that requires bounds": account("max_file: 16MB, max_bytes_required: true"),
    "an account that limits each stream": account("max_bytes_required: true, disk_max_stream_bytes: 16MB"),
  })) {
    it(`lets old results give way on ${what}`, async () => {
      const cluster = await startCluster({}, options);
      const { task, made } = large(defineTask, heavy);
      await cluster.worker([task], { cache: { maxBytes: 0 } });
      await inTurn(await cluster.runner(), task, range(40));
      expect((await cluster.manager.streams.info(BUCKET)).config.max_bytes).to.be.within(2 * MiB, 8 * MiB);
      await inTurn(await cluster.runner(), task, [39, 38, 37, 0]);
      expect([made, cluster.errors]).to.eql([[...range(40), 0], []]);
    });
  }

  for (const [what, options] of Object.entries({ "a server": smallServer, "an account": account("max_file: 16MB") })) {
    it(`finds room for tickets on ${what} that the release's bucket has filled`, async () => {
      const cluster = await startCluster({ cache: false }, options);
      await inTurn(await releasedRunner(cluster), large(released.tasks.defineTask).task, range(40));
      // Smaller values fill what is left.
      const bucket = await new Kvm(cluster.nats).open("farcall_results_default");
      for (let [size, key] = [MiB / 4, 0]; size >= 1;)
        await bucket.put(`${key++}`, new Uint8Array(size)).catch(() => (size /= 8));
      await cluster.worker([where], onWorker);
      expect(await (await cluster.runner()).run(where, 0)).to.equal("worker");
      expect((await cluster.manager.streams.info(BUCKET)).state.bytes).to.be.within(MiB, 15 * MiB);
    });
  }

  it("is shared with the release, whose bucket gets a bound and keeps its results", async () => {
    const cluster = await startCluster({}, smallServer);
    const [old, current] = [large(released.tasks.defineTask, heavy), large(defineTask, heavy)];
    const oldWorker = await releasedRunner(cluster);
    await oldWorker.serve([old.task]);
    await inTurn(oldWorker, old.task, [0, 1, 2]);
    await inTurn(await cluster.runner(), current.task, [0, 1, 2, 3]);
    expect((await cluster.manager.streams.info(BUCKET)).config).to.include({ max_bytes: 4 * MiB, discard: "old" });
    await oldWorker.close();

    await cluster.worker([current.task]);
    await inTurn(await releasedRunner(cluster), old.task, [0, 3, 4]);
    expect([old.made, current.made, cluster.errors]).to.eql([[0, 1, 2, 3], [4], []]);
  });

  it("leaves an operator's bucket as it is, and reads it when it refuses more", async () => {
    const cluster = await startCluster({ cache: { maxBytes: 0 } });
    await new Kvm(cluster.nats).create("farcall_results_default", { max_bytes: 2_100_000 });
    const { task, made } = large();
    await inTurn(await cluster.runner(), task, [...range(6), ...range(4)]);
    expect(made).to.eql(range(6));
    expect(cluster.errors[0].message).to.include("maximum bytes");
    expect((await cluster.manager.streams.info(BUCKET)).config).to.include({ max_bytes: 2_100_000, discard: "new" });
  });

  it("holds runs back while a bounded stream is full", async () => {
    const cluster = await startCluster({ ackWait: 300 });
    const subjects = ["farcall.tasks.default.tickets.*"];
    await cluster.manager.streams.add({
      name: STREAM,
      subjects,
      retention: "workqueue",
      discard: "new",
      max_msgs: 4,
    });
    await cluster.worker([where], onWorker);
    const runner = await cluster.runner();
    expect(await Promise.all(range(15).map((n) => runner.run(where, n)))).to.eql(range(15).map(() => "worker"));
  });

  for (const [whose, options] of Object.entries({
    account: account("max_ack_pending: 2000"),
    server: { jetstream: "limits { max_ack_pending: 2000 }" },
  })) {
    it(`keeps to the pending acknowledgements that the ${whose} allows`, async () => {
      const cluster = await startCluster({}, options);
      await cluster.worker([where], onWorker);
      expect(await (await cluster.runner()).run(where, 0)).to.equal("worker");
      expect((await cluster.manager.consumers.list(STREAM).next())[0].config.max_ack_pending).to.equal(2000);
    });
  }

  it("refuses replicas that cannot be had", async () => {
    for (const replicas of [0, 1.5, 6, "3" as never])
      expect(() => new TaskRunner({ replicas })).to.throw(RMIConfigurationError);
    const cluster = await startCluster({ replicas: 3 });
    expect((await rejection(cluster.worker([where]))).message).to.include("replicas > 1 not supported");
  });

  it("is not given replicas on a lone server, which would take them and then fail to load the stream", async () => {
    const cluster = await startCluster();
    await cluster.worker([where]);
    await cluster.worker([where], { replicas: 3 });
    expect((await cluster.manager.streams.info(STREAM)).config.num_replicas).to.equal(1);
    expect(cluster.errors.map(({ message }) => message)).to.eql([
      `Cannot keep 3 replicas of the stream ${STREAM}: its server is in no cluster`,
    ]);
  });
});

describe("a task's queue", () => {
  it("is not taken for deserted while its workers come back from a restart of NATS", async () => {
    const cluster = await startCluster();
    // This worker comes back well after the runner.
    const nats = await cluster.server.connect({ reconnectDelayHandler: () => 1500, reconnectTimeWait: 1500 });
    await cluster.worker([where], { ...onWorker, nats });
    const own = await cluster.server.connect();
    const runner = await cluster.runner({ nats: own });
    await runner.run(defineTask("join", heavy, () => {}));
    await cluster.server.restart();
    await until(() =>
      own.flush().then(
        () => true,
        () => false,
      ),
    );
    expect(await runner.run(where, 0)).to.equal("worker");
  });

  it("is left to other workers by a runner with noEcho, which is told why", async () => {
    const cluster = await startCluster({ ackWait: 300 });
    const deaf = await cluster.worker([where], { ...onWorker, nats: await cluster.server.connect({ noEcho: true }) });
    await cluster.worker([where], onWorker);
    expect(await Promise.all(range(4).map((n) => deaf.run(where, n)))).to.eql(range(4).map(() => "worker"));
    expect(cluster.errors.map(({ message }) => message.includes("noEcho"))).to.eql([true]);
  });
});
