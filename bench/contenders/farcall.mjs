// farcall as built in dist/, with its default options.
import { connect as connectTo, release, RemoteObject } from "../../dist/index.js";
import { contenderFor } from "./farcall-build.mjs";

export const { Counter, makeRoot, serve, connect } = contenderFor(
  { connect: connectTo, release, RemoteObject },
  async () => ({
    ...(await import("../../dist/index.js")),
    ...(await import("../../dist/server/index.js")),
  }),
);
