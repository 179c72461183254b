// A process that takes the dashboard over. restarts.ts starts it, and tells it when to listen and when to close.
import { once } from "node:events";
import { startDashboard } from "./dashboard.js";

const [port, folder] = process.argv.slice(2);
const closing = new Promise<void>((resolve) => process.on("message", (order) => order === "close" && resolve()));
// Ctrl+C reaches the first process too, which closes this one. It must not outlive that.
process.on("SIGINT", () => {});
process.on("disconnect", () => process.exit());

const dashboard = await startDashboard(Number(port), folder, {
  async takeOver() {
    process.send!("ready");
    await once(process, "message");
  },
  restart() {
    process.send!("restart");
    return closing;
  },
});
await closing;
await dashboard.close();
process.disconnect();
