import { runChecks } from "./checks.js";

console.log(JSON.stringify(await runChecks(JSON.parse(process.argv[2]))));
