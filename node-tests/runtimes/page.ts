import { runChecks } from "./checks.js";

Object.assign(globalThis, { runChecks });
