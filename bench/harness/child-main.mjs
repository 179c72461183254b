// The entry of every process that `forkChild` starts.
import * as probes from "./probes.mjs";
import { answer } from "./questions.mjs";

const functions = import(process.argv[2]).then((exported) => ({ ...probes, ...exported }));
process.on("message", async (question) => process.send(await answer(await functions, question)));
process.on("disconnect", () => process.exit());
