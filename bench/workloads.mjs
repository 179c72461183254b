// The workloads whose rates are compared, by their names on the command line. `operation` names one of operations.mjs,
// and `payload` one of payloads.mjs. A target is held against the best peer of the run, unless it says `versus`.
// `options` go to each contender, and `link` puts a slow network before its server.
import { peers } from "./contenders/index.mjs";

const must = (atLeast, versus) => ({ level: "must", atLeast, versus });
const aim = (atLeast, versus) => ({ level: "aim", atLeast, versus });

const libraries = ["farcall", ...peers];
const withFloor = [...libraries, "ws"];
const withPublic = ["farcall", "farcall-public", ...peers, "ws"];
const withResumeOff = ["farcall", "farcall-no-resume", ...withPublic.slice(1)];

const smallCalls = { operation: "add", inFlight: 256 };
const rows = { operation: "get", payload: "rows", size: 100, inFlight: 16, contenders: libraries };
const shape = { operation: "get", inFlight: 16, contenders: libraries, targets: [must(0.8)] };
const mebibyte = { operation: "get", payload: "bytes", size: 2 ** 20, inFlight: 4 };
const fanOut = { operation: "broadcast", connections: 1000, inFlight: 1, contenders: withPublic };
const slowLink = {
  ...rows,
  link: { bitsPerSecond: 2e6, roundTrip: 50 },
  options: { compression: true },
  // A slice must hold many round trips.
  sliceMs: 1000,
  targets: [must(1), aim(1.3)],
};

const compared = {
  small: {
    ...smallCalls,
    title: "256 small calls in flight",
    contenders: withResumeOff,
    targets: [must(11), must(0.9, "farcall-no-resume"), aim(20)],
  },
  single: {
    title: "One call at a time",
    operation: "add",
    inFlight: 1,
    // One at a time, too few calls fit in the warm-up for the JIT to finish.
    warmUpInFlight: 16,
    contenders: withResumeOff,
    targets: [must(1.1), must(0.9, "farcall-no-resume"), aim(0.98, "ws")],
  },
  rows: {
    ...rows,
    title: "100 rows, 16 in flight",
    contenders: ["farcall", "farcall-public", ...peers],
    targets: [must(1.3), { level: "must", metric: "bytes", atMost: 0.5 }, aim(2)],
  },
  bytes: {
    ...mebibyte,
    title: "1 MiB result, 4 in flight",
    // The other peers have no type for bytes.
    contenders: ["farcall", "socket.io", "capnweb", "ws"],
    targets: [must(0.95), aim(1.2)],
  },
  transfer: {
    ...mebibyte,
    title: "1 MiB result with transfer, 4 in flight",
    options: { transfer: true },
    contenders: ["farcall", "socket.io", "ws"],
    targets: [must(0.8, "ws"), aim(1, "ws")],
  },
  "bytes-in-app": {
    ...mebibyte,
    title: "1 MiB result, 4 in flight, to a client with a 50 MB heap",
    // V8 collects large buffers in another way while a heap is below 8 MB, which that of a real program never is.
    liveObjects: 1_000_000,
    contenders: ["farcall", "socket.io", "ws"],
    targets: [],
  },
  "slow-link": { ...slowLink, title: "100 rows over 2 Mbit/s and 50 ms, compressed, 16 in flight" },
  "slow-link-single": {
    ...slowLink,
    title: "100 rows over 2 Mbit/s and 50 ms, compressed, one at a time",
    inFlight: 1,
    targets: [],
  },
  "compressed-rows": {
    ...rows,
    title: "100 rows on loopback, compressed, 16 in flight",
    options: { compression: true },
    targets: [],
  },
  objects: {
    title: "Make, call and release an object, 64 in flight",
    unit: "object",
    operation: "useCounter",
    inFlight: 64,
    contenders: ["farcall", "farcall-pipelined", "capnweb", "capnweb-awaited"],
    targets: [must(12, "capnweb"), must(12, "capnweb-awaited"), aim(30, "capnweb")],
  },
  events: { ...fanOut, title: "One event to 1,000 subscribers", unit: "event", targets: [must(1), aim(0.95, "ws")] },
  burst: {
    ...fanOut,
    title: "A burst of 20 events to 1,000 subscribers",
    unit: "burst",
    burst: 20,
    sliceMs: 600,
    targets: [must(1)],
  },
  "chromium-small": {
    ...smallCalls,
    title: "256 small calls in flight, from Chromium",
    browser: true,
    contenders: withFloor,
    targets: [must(1), aim(3)],
  },
  "chromium-rows": {
    ...rows,
    title: "100 rows, 16 in flight, from Chromium",
    browser: true,
    targets: [must(1), aim(1.5)],
  },
  tree: { ...shape, title: "A tree of 640 nodes, 44 deep, 16 in flight", payload: "tree", size: 40 },
  keys: { ...shape, title: "100 objects that all differ in their keys, 16 in flight", payload: "keys", size: 100 },
  text: { ...shape, title: "32,000 characters of non-Latin text, 16 in flight", payload: "text", size: 32_000 },
  floats: { ...shape, title: "An array of 2,000 floats, 16 in flight", payload: "floats", size: 2000 },
  "small-object": { ...shape, title: "One small object each way, 16 in flight", operation: "echo", payload: "object" },
  connections: {
    title: "1,000 connections with one call in flight on each",
    operation: "timedAdd",
    connections: 1000,
    inFlight: 1000,
    contenders: withPublic,
    targets: [must(1.1), aim(0.95, "ws")],
  },
};

/** These stand apart, so that the others need no Bun. */
const onBun = ["small", "single", "rows", "events", "connections"].map((name) => [
  `bun-${name}`,
  {
    ...compared[name],
    title: `${compared[name].title}, beside Bun`,
    contenders: ["farcall", "farcall-bun"],
    targets: [],
  },
]);

/** The latest release runs right after farcall. */
function heldToRelease(workload) {
  return {
    ...workload,
    contenders: workload.contenders.flatMap((each) => (each === "farcall" ? [each, "farcall-release"] : each)),
    targets: [...workload.targets, must(0.95, "farcall-release")],
  };
}

export const workloads = Object.fromEntries([
  ...Object.entries(compared).map(([name, workload]) => [name, heldToRelease(workload)]),
  ...onBun,
]);

/** Names that stand for several workloads and scenarios. */
export const groups = {
  headline: ["small", "single", "connections", "events", "burst", "rows", "transfer", "slow-link", "dial"],
  compression: ["slow-link", "slow-link-single", "compressed-rows", "memory-compressed"],
  bun: onBun.map(([name]) => name),
  rates: Object.keys(compared),
};
