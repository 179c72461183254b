// Each contender is the file of its name in this folder, and exports two functions:
//
// - `serve(httpServer, payloads, options)` offers its methods on an HTTP server. One that runs on Bun has
//   `listen(payloads)` instead, which gives its port.
// - `connect(url, options)` opens a new connection, and returns those of these methods that its workloads use:
//   `add(a, b)`, `get(index)` for one of the payloads, `echo(value)`, `subscribe(listener)`, `publish(events)`, which the
//   server sends on one by one, and `useCounter(start)`.
//
// The `options` are the workload's, if it has any: `compression`, and `transfer` for a library that would copy bytes.
//
// The same file is bundled for Chromium, so it loads what only Node can run with `import()`.

const labels = {
  farcall: "farcall",
  "farcall-no-resume": "farcall, resume off",
  "farcall-pipelined": "farcall, pipelined",
  "farcall-public": "farcall, public profile",
  "farcall-batch": "farcall, HTTP batch",
  "farcall-bun": "farcall, RMIHost on Bun",
  "farcall-release": "farcall, as released",
  "rpc-websockets": "rpc-websockets",
  birpc: "birpc",
  "socket.io": "socket.io",
  trpc: "tRPC",
  orpc: "oRPC",
  capnweb: "Cap'n Web",
  "capnweb-awaited": "Cap'n Web, not pipelined",
  ws: "bare ws",
};

export const contenderNames = Object.keys(labels);

/** The libraries that farcall is held against. Bare ws is the floor, not a peer. */
export const peers = ["rpc-websockets", "birpc", "socket.io", "trpc", "orpc", "capnweb"];

export const runsOnBun = (name) => name.endsWith("-bun");

export const labelOf = (name) => labels[name];
