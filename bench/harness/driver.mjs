// Measures rates. The machine's speed drifts, so entrants take turns in short slices and the median counts.
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { startPair } from "./pair.mjs";

export const SLICE_MS = 150;
export const WARM_UP_MS = 1200;

function quantile(values, fraction) {
  const sorted = values.toSorted((a, b) => a - b);
  const position = (sorted.length - 1) * fraction;
  const below = sorted[Math.floor(position)];
  return below + (sorted[Math.ceil(position)] - below) * (position % 1);
}

const askBoth = ({ client, server }, question) => Promise.all([client.ask(question), server.ask(question)]);

async function warmUp({ client }, { inFlight, warmUpInFlight = inFlight }) {
  await client.ask("runSlice", WARM_UP_MS / 2, warmUpInFlight);
  await client.ask("runSlice", WARM_UP_MS / 2, inFlight);
}

async function takeSlice(pair, { inFlight, sliceMs = SLICE_MS }) {
  const before = await askBoth(pair, "cpuTime");
  const { count, seconds } = await pair.client.ask("runSlice", sliceMs, inFlight);
  const after = await askBoth(pair, "cpuTime");
  return { count, rate: count / seconds, clientCpu: after[0] - before[0], serverCpu: after[1] - before[1] };
}

async function saveProfiles(pair, { folder, name }) {
  const [client, server] = await askBoth(pair, "stopProfile");
  await mkdir(folder, { recursive: true });
  await writeFile(join(folder, `${name}-client.cpuprofile`), JSON.stringify(client));
  await writeFile(join(folder, `${name}-server.cpuprofile`), JSON.stringify(server));
}

function summarize(slices, bytes) {
  const total = (field) => slices.reduce((sum, slice) => sum + slice[field], 0);
  const rates = slices.map(({ rate }) => rate);
  const rate = quantile(rates, 0.5);
  const count = total("count");
  return {
    rate,
    spread: (quantile(rates, 0.75) - quantile(rates, 0.25)) / 2 / rate,
    cpu: (total("clientCpu") + total("serverCpu")) / count,
    serverCpu: total("serverCpu") / count,
    bytes: bytes / count,
  };
}

/**
 * Measures entrants side by side, each in a fresh pair of processes. One that fails drops out; the others go on.
 *
 * @param {{ contender: string, workload: object, profile?: { folder: string, name: string } }[]} entrants
 * @returns For each entrant, its `contender` and either an `error` or: the median `rate` a second, its `spread`, and
 *   per operation the microseconds of `cpu` on both ends, the `serverCpu` among them, and the `bytes` on the wire.
 *   If the operation records latencies, `tail` is their 99th percentile in milliseconds.
 */
export async function measure(entrants, { slices }) {
  const runs = entrants.map((entrant) => ({ ...entrant, slices: [] }));
  const inBrowser = runs.some(({ workload }) => workload.browser);
  const chromium = inBrowser ? await (await import("./page.mjs")).startChromium() : undefined;

  async function attempt(run, step) {
    try {
      if (!run.error) await step(run);
    } catch (error) {
      run.error = error;
      await run.pair?.stop();
      run.pair = undefined;
    }
  }
  async function inTurn(step) {
    for (const run of runs) await attempt(run, step);
  }
  async function start(run) {
    run.pair = await startPair(run.contender, run.workload, { chromium: run.workload.browser && chromium });
    await run.pair.client.ask("prepare", run.workload);
  }

  try {
    await Promise.all(runs.map((run) => attempt(run, start)));
    await inTurn(({ pair, workload }) => warmUp(pair, workload));
    await inTurn(async (run) => {
      run.bytesBefore = await run.pair.server.ask("wireBytes");
      await run.pair.client.ask("takeTail");
      if (run.profile) await askBoth(run.pair, "startProfile");
    });
    for (let round = 0; round < slices; round++) {
      await inTurn(async (run) => run.slices.push(await takeSlice(run.pair, run.workload)));
    }
    await inTurn(async (run) => {
      run.figures = summarize(run.slices, (await run.pair.server.ask("wireBytes")) - run.bytesBefore);
      run.figures.tail = await run.pair.client.ask("takeTail");
      if (run.profile) await saveProfiles(run.pair, run.profile);
    });
    return runs.map(({ contender, error, figures }) => (error ? { contender, error } : { contender, ...figures }));
  } finally {
    await Promise.all(runs.map(async ({ pair }) => pair?.stop()));
    await chromium?.close();
  }
}
