// Runs test files in whichever runtime starts this script. Mocha's own command does not start on Deno or Node 22.3.
// Arguments: a JSON list of the titles to leave out, and then the files.
import process from "node:process";
import Mocha from "mocha";
import { mochaHooks } from "../support/printed.ts";

const [excluded, ...files] = process.argv.slice(2);
const mocha = new Mocha({ reporter: "dot", timeout: 60_000, failZero: true, rootHooks: mochaHooks });
const titles = JSON.parse(excluded).map((title) => title.replace(/[^\w\s]/g, "\\$&"));
if (titles.length > 0) mocha.grep(new RegExp(titles.join("|"))).invert();
for (const file of files) mocha.addFile(file);
await mocha.loadFilesAsync();
mocha.run((failures) => process.stdout.write("", () => process.exit(failures > 0 ? 1 : 0)));
