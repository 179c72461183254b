// farcall as built in dist/, with its default options.
import { connect as connectTo, release, RemoteObject } from "../../dist/node/index.js";
import { contenderFor } from "./farcall-build.mjs";

export const { Counter, makeRoot, serve, connect } = contenderFor(
  { connect: connectTo, release, RemoteObject },
  async () => ({
    ...(await import("../../dist/node/index.js")),
    ...(await import("../../dist/node/server/index.js")),
  }),
);
