import { expect } from "chai";
import * as T from "../../src/values/tokens.js";
import { ValueWriter } from "../../src/values/writer.js";
import { listOf, pieces } from "../fixtures/value-weights/pieces.js";
import { loadRelease } from "../support/release.js";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startClient } from "../support/connections.js";
import { startProcess } from "../support/processes.js";
import { until } from "../support/waiting.js";

const previous = await loadRelease("77ddf08");

function startHolding(options: object, ...flags: string[]) {
  const program = new URL("../fixtures/value-weights/server.ts", import.meta.url);
  return startProcess(program, [JSON.stringify(options)], { nodeFlags: ["--expose-gc", ...flags] }).line();
}

const write = (client, value: unknown) => new ValueWriter([], client.endpoint.session).write(value, "value");

describe("the ledger, for calls that hold many small values", () => {
  const CHARGED = 8_000_000;
  const CALLS = 8;
  /** The ledger's default limit is half of the heap, which leaves this much and more. */
  const FACTOR = 1.25;

  it("covers the measured memory of every kind of value", async () => {
    const url = await startHolding({ promptCollections: false });
    const { root: doctor } = await startClient(url);
    const tooLight: string[] = [];
    for (const [kind, make] of Object.entries(pieces)) {
      const client = await startClient(url, { reconnect: false });
      const sample = write(client, listOf(100, make)).finish();
      const weight = T.weighValues(sample.tokens, sample.items - sample.tokens.length);
      const count = sample.references ? 1000 : Math.ceil((100 * CHARGED) / CALLS / weight);
      // The first call warms the code up.
      const calls = [client.root.hold(listOf(100, make))];
      await client.root.charged();
      const before = await doctor.memory();
      // Several calls, so that a buffer that the process keeps for its latest frame counts for little.
      for (let call = 0; call < CALLS; call++) {
        calls.push(client.root.hold(listOf(count, make)));
        await client.root.charged();
      }
      const after = await doctor.memory();
      const [measured, charged] = [after.measured - before.measured, after.charged - before.charged];
      if (measured > FACTOR * charged) tooLight.push(`${kind}: ${measured} bytes, charged as ${charged}`);
      await doctor.finish();
      expect(await Promise.all(calls)).to.deep.equal([100, ...listOf(CALLS, () => count)]);
      client.abort();
      await until(async () => (await doctor.charged()) < CHARGED / 20);
    }
    expect(tooLight).to.deep.equal([]);
  }).timeout(240_000);

  it("is tested with every form that the codec has", async () => {
    const { client } = await overSocket({});
    const written = Object.values(pieces).flatMap((make) => write(client, [make(1), make(2)]).tokens);
    const missing = [...T.SPECIAL_COST.keys()].filter((form) => !written.includes(T.code(T.SPECIAL, form)));
    expect(missing).to.deep.equal([]);
  });

  it("keeps a public server with a small heap alive, and takes the largest list that a released client sends", async () => {
    const url = await startHolding({ profile: "public" }, "--max-old-space-size=128");
    const { root: doctor } = await startClient(url, { reconnect: false });
    const list = listOf(14_000, () => new Uint8Array(4));
    const calls: Promise<unknown>[] = [];
    for (let clients = 0; clients < 8; clients++) {
      const client: any = await previous.farcall.connect(url, { reconnect: false });
      afterTest(() => client.abort());
      for (let round = 0; round < 20; round++) {
        calls.push(client.root.hold(list).catch((error) => error.code));
        await client.root.charged().catch(() => {});
      }
    }
    await until(async () => (await doctor.finish(), (await doctor.charged()) < CHARGED));
    expect(new Set(await Promise.all(calls))).to.deep.equal(new Set([14_000, "RMI_LIMIT"]));
  }).timeout(120_000);
});
