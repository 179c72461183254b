// How long a new client waits for its first result when each round trip is slow.
import { peers } from "../contenders/index.mjs";
import { startPair } from "../harness/pair.mjs";
import { contenderRows, judge } from "../harness/report.mjs";

const ROUND_TRIP = 100;

export const contenders = ["farcall", "farcall-release", "farcall-batch", ...peers, "ws"];

const targets = [
  { level: "must", metric: "roundTrips", versus: "socket.io", atMost: 1 },
  { level: "aim", metric: "roundTrips", versus: "capnweb", atMost: 1 },
];

async function timeDialling(contender, attempts) {
  // Its first connection has loaded the code.
  const pair = await startPair(contender, { link: { roundTrip: ROUND_TRIP } });
  try {
    const times = [];
    for (let attempt = 0; attempt < attempts; attempt++)
      times.push(await pair.client.ask("open", contender, pair.url, 1));
    times.sort((a, b) => a - b);
    return { median: times[times.length >> 1], roundTrips: Math.floor(times[0] / ROUND_TRIP) };
  } finally {
    await pair.stop();
  }
}

export default async function run({ contenders: chosen, slices }) {
  const results = [];
  for (const contender of chosen) {
    results.push({ contender, ...(await timeDialling(contender, slices).catch((error) => ({ error }))) });
  }
  const title = `From dialling to the first result, at ${ROUND_TRIP} ms a round trip`;
  return {
    title,
    columns: ["Library", "Median ms", "Round trips"],
    rows: contenderRows(results, ({ median, roundTrips }) => [median, roundTrips]),
    note: "The round trips are those that fit in the quickest attempt. They include TCP's and the upgrade's; TLS would add one for all.",
    targets: judge(title, targets, results),
    failures: results.filter(({ error }) => error),
  };
}
