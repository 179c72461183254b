import { connect } from "farcall";
import { Counter } from "../shared/counter.js";
import { Files } from "../shared/files.js";
import { Line } from "../shared/line.js";
import { MAX_NAME, Monitor } from "../shared/monitor.js";
import { Workshop } from "../shared/workshop.js";
import { showConnections } from "./panels/connections.js";
import { showCounter } from "./panels/counter.js";
import { showFiles } from "./panels/files.js";
import { showInspectorButton } from "./panels/inspector.js";
import { showLoad } from "./panels/load.js";
import { showMethods } from "./panels/methods.js";
import { showObjects } from "./panels/objects.js";
import { showRestart } from "./panels/restart.js";
import { showResume } from "./panels/resume.js";
import { showStatus } from "./panels/status.js";
import { showVitals } from "./panels/vitals.js";
import { Feed } from "./feed.js";
import { clearOutagesOnReconnect } from "./notes.js";

const name = new URLSearchParams(location.search).get("name") || `Tab ${crypto.randomUUID().slice(0, 4)}`;

const connection = await connect("/rmi", {
  stub: Monitor,
  name: name.slice(0, MAX_NAME),
  collectStatistics: true,
  waitForServer: true,
  reconnect: { maxDelay: 1000, holdCalls: 3000 },
  // A person is watching, so a server that has frozen is noticed sooner than by default.
  heartbeat: { interval: 2000, timeout: 8000 },
});

/** A proxy of a stub class is an instance of that class, so the panels cannot tell it from a local object. */
async function lookUp<Stub>(variable: string, stub: new () => Stub): Promise<Stub> {
  const proxy = await connection.getRemoteContextVariable(variable);
  if (proxy instanceof stub) return proxy;
  throw new TypeError(`The server has no "${variable}"`);
}

const [files, counter, workshop, line] = await Promise.all([
  lookUp("files", Files),
  lookUp("counter", Counter),
  lookUp("workshop", Workshop),
  lookUp("line", Line),
]);
const feed = new Feed(connection);

clearOutagesOnReconnect(connection);
showStatus(connection);
showInspectorButton(connection);
showVitals(feed);
showLoad(connection.root);
showResume(connection, line);
showRestart(connection);
showObjects(connection, workshop, feed);
showCounter(counter);
showFiles(connection, files);
showConnections(feed);
showMethods(connection);
document.querySelector("main")!.inert = false;
