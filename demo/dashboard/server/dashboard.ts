import { once } from "node:events";
import { createServer } from "node:http";
import { RMIServer } from "farcall/server";
import { SharedCounter } from "./counter.js";
import { DiskFiles } from "./files.js";
import { SocketLine } from "./line.js";
import { ProcessMonitor } from "./monitor.js";
import { buildSite } from "./site.js";
import { WidgetWorkshop } from "./workshop.js";

export interface Dashboard {
  port: number;
  url: string;
  close(): Promise<void>;
}

export interface RestartHooks {
  /** Resolves when the port is free. */
  takeOver?(): Promise<void>;
  /** Resolves when the new process is ready, and this server has been told to close. */
  restart?(): Promise<void>;
}

/** Serves the page and its objects on one port of the loopback address. */
export async function startDashboard(port: number, folder: string, hooks: RestartHooks = {}): Promise<Dashboard> {
  const httpServer = createServer(await buildSite());
  await hooks.takeOver?.();
  await once(httpServer.listen(port, "127.0.0.1"), "listening");

  const monitor = new ProcessMonitor(async () => hooks.restart?.());
  const [files, counter, workshop] = [new DiskFiles(folder), new SharedCounter(), new WidgetWorkshop()];

  const server = await new RMIServer({
    httpServer,
    path: "/rmi",
    profile: "public",
    root: monitor,
    collectStatistics: true,
    interceptors: { incoming: monitor.countCall },
    // A real service checks credentials here. It runs again for each resume, with the identity so far.
    authenticate: (_credentials, request, line: SocketLine = new SocketLine()) => line.plugIn(request.socket),
    // A page's proxies of context variables, like that of the root, outlive a restart of the server.
    setupConnection(connection) {
      connection.putContextVariable("files", files);
      connection.putContextVariable("counter", counter);
      connection.putContextVariable("workshop", workshop);
      connection.putContextVariable("line", connection.identity);
    },
    closeTimeout: 500,
  }).start();
  monitor.start(server);

  return {
    port: server.port,
    url: `http://127.0.0.1:${server.port}/`,
    async close() {
      monitor.stop();
      httpServer.close();
      await server.closeWait();
      httpServer.closeAllConnections();
    },
  };
}
