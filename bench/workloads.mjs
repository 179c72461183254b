// The workloads whose rates are compared, by their names on the command line. `operation` names one of operations.mjs,
// and `payload` one of payloads.mjs. A target is held against the best peer of the run, unless it says `versus`.
import { peers } from "./contenders/index.mjs";

const must = (atLeast, versus) => ({ level: "must", atLeast, versus });
const aim = (atLeast, versus) => ({ level: "aim", atLeast, versus });

const libraries = ["farcall", ...peers];
const withFloor = [...libraries, "ws"];
const withResumeOff = ["farcall", "farcall-no-resume", ...peers, "ws"];

const smallCalls = { operation: "add", inFlight: 256 };
const rows = { operation: "get", payload: "rows", size: 100, inFlight: 16, contenders: libraries };
const shape = { operation: "get", inFlight: 16, contenders: libraries, targets: [must(0.8)] };

const compared = {
  small: {
    ...smallCalls,
    title: "256 small calls in flight",
    contenders: withResumeOff,
    targets: [must(6), must(5, "rpc-websockets"), must(0.9, "farcall-no-resume"), aim(10)],
  },
  single: {
    title: "One call at a time",
    operation: "add",
    inFlight: 1,
    // One at a time, too few calls fit in the warm-up for the JIT to finish.
    warmUpInFlight: 16,
    contenders: withResumeOff,
    targets: [must(1.1), must(0.9, "farcall-no-resume"), aim(0.9, "ws")],
  },
  rows: {
    ...rows,
    title: "100 rows, 16 in flight",
    targets: [must(1.25), { level: "must", metric: "bytes", atMost: 0.5 }, aim(2)],
  },
  bytes: {
    title: "1 MiB result, 4 in flight",
    operation: "get",
    payload: "bytes",
    size: 2 ** 20,
    inFlight: 4,
    // The other peers have no type for bytes.
    contenders: ["farcall", "socket.io", "capnweb", "ws"],
    targets: [must(0.85), aim(0.95, "ws")],
  },
  objects: {
    title: "Make, call and release an object, 64 in flight",
    unit: "object",
    operation: "useCounter",
    inFlight: 64,
    contenders: ["farcall", "farcall-pipelined", "capnweb", "capnweb-awaited"],
    targets: [must(12, "capnweb"), must(12, "capnweb-awaited"), aim(30, "capnweb")],
  },
  events: {
    title: "One event to 1,000 subscribers",
    unit: "event",
    operation: "broadcast",
    connections: 1000,
    inFlight: 1,
    contenders: withFloor,
    targets: [must(1, "socket.io"), aim(2, "socket.io")],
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
    ...shape,
    title: "1,000 connections with one call in flight on each",
    operation: "add",
    connections: 1000,
    inFlight: 1000,
    contenders: withFloor,
  },
};

/** Every workload is also held to the release, which takes its turn right after farcall. */
export const workloads = Object.fromEntries(
  Object.entries(compared).map(([name, workload]) => [
    name,
    {
      ...workload,
      contenders: workload.contenders.flatMap((each) => (each === "farcall" ? [each, "farcall-release"] : each)),
      targets: [...workload.targets, must(0.95, "farcall-release")],
    },
  ]),
);
