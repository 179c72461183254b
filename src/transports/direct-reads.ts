// A Node client reads its socket into buffers of its own choice, which Node allows only for a socket that is dialled.
// Left to itself, Node makes a buffer for each read, and takes it through the queue of a stream.
import type { Socket, TcpNetConnectOpts } from "net";
import type { ConnectionOptions } from "tls";
import { KiB } from "../base/limits.js";

type DialOptions = TcpNetConnectOpts & ConnectionOptions;

/** For all sockets: what is read into it is copied out before any other code runs. */
let landing: Buffer | undefined;

/**
 * @internal Gives the `createConnection` for ws. `nextPlace` gives the buffer in which the socket's next bytes belong,
 * if that is known. They still come as "data" events, which are then views of it.
 */
export function readingDirectly(
  secure: boolean,
  nextPlace: () => Uint8Array | undefined,
): (options: DialOptions) => Socket {
  return (options) => {
    const shared = (landing ??= Buffer.allocUnsafeSlow(64 * KiB));
    let socket: Socket | undefined;
    const onread = {
      // Bytes that wait in the stream come first, so the place of the next is not known until they have gone.
      buffer: (): Uint8Array => (socket?.readableLength === 0 && nextPlace()) || shared,
      callback(count: number, place: Uint8Array): boolean {
        const chunk = place === shared ? copyStart(shared, count) : place.subarray(0, count);
        if (!socket!.readableFlowing || socket!.readableLength > 0) return socket!.push(chunk);
        socket!.emit("data", chunk);
        return true;
      },
    };
    // The request's `path` would be taken for that of a Unix socket.
    return (socket = dial(secure, { ...options, path: undefined, onread }));
  };
}

function copyStart(source: Buffer, count: number): Buffer {
  const copy = Buffer.allocUnsafe(count);
  source.copy(copy, 0, 0, count);
  return copy;
}

/** The modules are not imported, so that a bundle which takes this file for a page needs neither. */
function dial(secure: boolean, options: DialOptions): Socket {
  const net = process.getBuiltinModule("node:net");
  if (!secure) return net.connect(options);
  // An address is no server name: RFC 6066, section 3.
  const servername = options.servername ?? (net.isIP(options.host!) ? "" : options.host);
  return process.getBuiltinModule("node:tls").connect({ ...options, servername });
}
