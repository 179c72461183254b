// Each contender is the file of its name in this folder, and exports two functions:
//
// - `serve(httpServer, payloads)` offers its methods on an HTTP server.
// - `connect(url)` opens a new connection, and returns those of these methods that its workloads use: `add(a, b)`,
//   `get(index)` for one of the payloads, `echo(value)`, `subscribe(listener)`, `publish(event)`, `useCounter(start)`.
//
// The same file is bundled for Chromium, so it loads what only Node can run with `import()`.

const labels = {
  farcall: "farcall",
  "farcall-no-resume": "farcall, resume off",
  "farcall-pipelined": "farcall, pipelined",
  "farcall-release": "farcall, as released",
  "rpc-websockets": "rpc-websockets",
  birpc: "birpc",
  "socket.io": "socket.io",
  trpc: "tRPC",
  capnweb: "Cap'n Web",
  "capnweb-awaited": "Cap'n Web, not pipelined",
  ws: "bare ws",
};

export const contenderNames = Object.keys(labels);

/** The libraries that farcall is held against. Bare ws is the floor, not a peer. */
export const peers = ["rpc-websockets", "birpc", "socket.io", "trpc", "capnweb"];

export const labelOf = (name) => labels[name];
