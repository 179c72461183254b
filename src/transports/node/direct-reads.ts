// A Node client reads its socket into one reused buffer, which Node allows only for outgoing connections. By default,
// Node allocates a buffer for each read, and passes it through the queue of a stream.
import type { Socket, TcpNetConnectOpts } from "net";
import type { ConnectionOptions } from "tls";
import { KiB } from "../../base/limits.js";

type ConnectOptions = TcpNetConnectOpts & ConnectionOptions;

/**
 * All sockets share it, because what is read into it is copied out before any other code runs. Node could be given another for each
 * read, such as the rest of a message, but keeps writing to the last one if a tick after that read has thrown.
 */
let readBuffer: Buffer | undefined;

/**
 * @internal Returns the `createConnection` for ws. `nextPlace` returns the buffer in which the socket's next bytes belong,
 * if that is known. They still come as "data" events, which are then views of it.
 */
export function readingDirectly(
  secure: boolean,
  nextPlace: () => Uint8Array | undefined,
): (options: ConnectOptions) => Socket {
  return (options) => {
    const buffer = (readBuffer ??= Buffer.allocUnsafeSlow(64 * KiB));
    const callback = (count: number): boolean => {
      // Bytes that wait in the stream come first, so the place of these is not known until they have gone.
      const placed = socket.readableLength === 0 ? nextPlace()?.subarray(0, count) : undefined;
      const restStart = placed ? buffer.copy(placed) : 0;
      const rest = restStart < count ? Buffer.allocUnsafe(count - restStart) : undefined;
      if (rest) buffer.copy(rest, 0, restStart);
      const wantsMore = !placed || handOver(socket, placed);
      return rest ? handOver(socket, rest) : wantsMore;
    };
    // The request's `path` would be taken for that of a Unix socket.
    const socket: Socket = connect(secure, { ...options, path: undefined, onread: { buffer, callback } });
    return socket;
  };
}

/** Returns whether to go on reading. */
function handOver(socket: Socket, chunk: Uint8Array): boolean {
  if (!socket.readableFlowing || socket.readableLength > 0) return socket.push(chunk);
  socket.emit("data", chunk);
  return true;
}

/** The modules are not imported, so that a bundle which takes this file for a page needs neither. */
function connect(secure: boolean, options: ConnectOptions): Socket {
  const net = process.getBuiltinModule("node:net");
  if (!secure) return net.connect(options);
  // An address is no server name: RFC 6066, section 3.
  const servername = options.servername ?? (net.isIP(options.host!) ? "" : options.host);
  return process.getBuiltinModule("node:tls").connect({ ...options, servername });
}
