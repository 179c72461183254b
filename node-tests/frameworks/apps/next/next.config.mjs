import { parse } from "node:path";

// The tools are reached through a link that leads out of this project.
export default { turbopack: { root: parse(import.meta.dirname).root } };
