// farcall as released, with its default options. run.mjs has it built from git history. For a page, the `browser` field
// of its package.json leads the bundler to its own files for pages.
import { connect as connectTo, release, RemoteObject } from "../../node_modules/.cache/farcall-release/dist/index.js";
import { contenderFor } from "./farcall-build.mjs";

export const { serve, connect } = contenderFor({ connect: connectTo, release, RemoteObject }, async () => ({
  ...(await import("../../node_modules/.cache/farcall-release/dist/index.js")),
  ...(await import("../../node_modules/.cache/farcall-release/dist/server/index.js")),
}));
