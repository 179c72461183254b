// `#socket` in workerd.
import { guarded } from "../../base/errors.js";
import { IoContext } from "../../base/io-context.js";
import { soon } from "../../base/timers.js";
import type { Transport, TransportEvents } from "../../link/transport.js";
import { openSocket as openPageSocket } from "./page-socket.js";

/** @internal A page's socket, which no other request can break by using it. */
export function openSocket(url: URL): Transport {
  const socket = openPageSocket(url);
  const home = new IoContext();
  let events: TransportEvents | undefined;
  const use = (action: () => void): void => {
    home.run(() => guarded(action, (error) => soon(() => events?.close(error as Error))));
  };
  return {
    home,
    acceptsViews: true,
    get bufferedAmount() {
      return home.isCurrent ? socket.bufferedAmount : undefined;
    },
    open: (given) => socket.open((events = given)),
    send: (bytes) => use(() => socket.send(bytes)),
    close: () => use(() => socket.close()),
  };
}
