// A worker. It never opens a file itself, so it could be on any machine that reaches the broker.
import { connect } from "@nats-io/transport-node";
import { TaskRunner } from "farcall/tasks";
import { compress } from "./compress.js";

process.on("disconnect", () => process.exit());
const runner = new TaskRunner({ nats: await connect({ servers: process.argv[2] }), tokens: 1 });
await runner.serve([compress]);
process.send?.("serving");
