// The latest release of farcall, with its default options. run.mjs has it built from git history. For a page, the
// `imports` of its package.json lead the bundler to its own files for pages.
import {
  connect as connectTo,
  release,
  RemoteObject,
} from "../../node_modules/.cache/farcall-release-77ddf08/dist/index.js";
import { contenderFor } from "./farcall-build.mjs";

export const { serve, connect } = contenderFor({ connect: connectTo, release, RemoteObject }, async () => ({
  ...(await import("../../node_modules/.cache/farcall-release-77ddf08/dist/index.js")),
  ...(await import("../../node_modules/.cache/farcall-release-77ddf08/dist/server/index.js")),
}));
