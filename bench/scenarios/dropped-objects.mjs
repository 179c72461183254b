// Makes and drops remote objects with no `release` and no runtime flag: the collector alone must keep up.
import { forkChild } from "../harness/child.mjs";
import { formatRatio, verdict } from "../harness/report.mjs";

const OBJECTS = 1_000_000;
const IN_FLIGHT = 256;
const DEFAULT_MAX_REFERENCES = 250_000;
// A large heap is collected less often, which is the harder case.
const OTHER_LIVE_OBJECTS = [0, 3_000_000];

let peakExports = 0;

export async function serve() {
  const { RMIServer } = await import("../../dist/node/server/index.js");
  const { Counter } = await import("../contenders/farcall.mjs");
  const server = new RMIServer({
    port: 0,
    root: (connection) => ({
      counter(start) {
        // The table grows only here, by the object about to be returned.
        peakExports = Math.max(peakExports, connection.statistics.exports + 1);
        return new Counter(start);
      },
    }),
  });
  await server.start();
  return server.url;
}

export const peak = () => peakExports;

const ballast = [];

export async function makeAndDrop(url, otherLiveObjects) {
  const { connect } = await import("../../dist/node/index.js");
  for (let index = 0; index < otherLiveObjects; index++) ballast.push({ index });
  const { root: api } = await connect(url);
  let made = 0;
  async function lane() {
    while (made < OBJECTS) {
      const start = made++;
      const counter = await api.counter(start);
      if ((await counter.next()) !== start + 1) throw new Error(`Wrong result from object ${start}`);
    }
  }
  const startedAt = performance.now();
  await Promise.all(Array.from({ length: IN_FLIGHT }, lane));
  return (performance.now() - startedAt) / 1000;
}

export default async function run() {
  const rows = [];
  const targets = [];
  for (const others of OTHER_LIVE_OBJECTS) {
    const [server, client] = [forkChild(import.meta.url), forkChild(import.meta.url)];
    try {
      const seconds = await client.ask("makeAndDrop", await server.ask("serve"), others);
      const exports = await server.ask("peak");
      if (!(exports > 1)) throw new Error(`statistics.exports gave no count: ${exports}`);
      const ratio = exports / DEFAULT_MAX_REFERENCES;
      const { bound, outcome } = verdict(ratio, { below: 1 });
      const name = `A million objects dropped, ${others ? "large" : "small"} heap`;
      rows.push([others, exports, DEFAULT_MAX_REFERENCES, OBJECTS / seconds]);
      targets.push([name, "must", `peak exports ${bound}`, "`maxReferences`", formatRatio(ratio), outcome]);
    } finally {
      await Promise.all([client.stop(), server.stop()]);
    }
  }
  return {
    title: "A million objects made, called and dropped, with no `release` and no runtime flag",
    columns: ["Other live objects in the client", "Peak `statistics.exports`", "Default `maxReferences`", "Objects/s"],
    rows,
    targets,
  };
}
