import type { ObjectStatistics } from "../features/observability/objects.js";
import type { MethodsByDirection } from "../features/observability/statistics.js";

export interface RMIStatistics {
  /** Objects that the peer holds, and the peer's objects held here. Roots are not counted. */
  exports: number;
  imports: number;
  /** Calls that await their reply. */
  pendingCalls: number;
  /** Open streams, promises and signals, in both directions. */
  liveValues: number;
  /** Bytes unsent or unacknowledged. */
  bufferedBytes: number;
  bytesSent: number;
  bytesReceived: number;
  framesSent: number;
  framesReceived: number;
  /** With `collectStatistics`: by method name, the calls made and the calls served. */
  methods?: MethodsByDirection;
  /** With `collectStatistics`: by the name of their class, the objects that the peer holds. */
  objects?: Record<string, ObjectStatistics>;
}
