// What "farcall" and "farcall/core" both export.
export { RMIConnection, currentCall, type CurrentCall } from "./connection/connection.js";
export type { ConnectionState } from "./connection/endpoint.js";
export { RMIKeep } from "./connection/keep/decorator.js";
export { keep } from "./connection/keep/keep.js";
export type { KeepOptions } from "./connection/keep/keep-function.js";
export { namespace, type NamespaceOptions } from "./connection/namespace.js";
export type { ConnectionOptions, RMICall, RMIInterceptor } from "./connection/options.js";
export { revoke } from "./connection/revoke.js";
export type { RMIStatistics } from "./connection/statistics.js";
export { RMIVariables } from "./connection/variables.js";
export {
  RMICallForbiddenError,
  RMIConfigurationError,
  RMIConnectionRefusedError,
  RMIError,
  RMIIOFailureError,
  RMILimitError,
  RMIProtocolError,
  RMIResourceUnavailableError,
  RMIShutdownRequestDeniedError,
  RMITimeoutError,
  RMITransferError,
  RMIValidationError,
  type Outcome,
} from "./base/errors.js";
export type { Limits } from "./base/limits.js";
export type { MethodStatistics } from "./features/observability/statistics.js";
export { mapRemote } from "./features/pipelining/map/map-remote.js";
export type { Pending, Pipeline, Pipelined } from "./features/pipelining/pipeline-types.js";
export { pipeline } from "./features/pipelining/pipeline.js";
export type { Transport, TransportEvents } from "./link/transport.js";
export { exit, openMailbox, send, type Mailbox } from "./messaging/mailbox.js";
export { preEncode } from "./messaging/pre-encode.js";
export { Topic } from "./messaging/topic.js";
export type { CallOptions } from "./objects/references.js";
export {
  invokeRedirectRemoteMethod,
  isRemoteObject,
  isSameLocationRemoteObjects,
  oneWay,
  withOptions,
  type OneWay,
} from "./objects/proxy-tools.js";
export { release } from "./objects/proxy.js";
export { RemoteObject } from "./objects/remote-base.js";
export { onUnreferenced, remote, type ByReference } from "./objects/remote-object.js";
export type {
  Namespace,
  NamespaceWrapper,
  Received,
  Remote,
  RemoteNamespace,
  RemoteProxy,
  Sendable,
} from "./objects/remote-types.js";
export { checked } from "./features/stubs/checked.js";
export {
  RMICacheResult,
  RMIDefaultOnFailure,
  RMIExceptionRethrow,
  RMIForbidden,
  RMIIdempotent,
  RMIRedirect,
  RMIStub,
  RMIValidate,
  declared,
  defineStub,
} from "./features/stubs/decorators.js";
export { ClassResolverRegistry, SingleClassResolver, defaultClassResolver } from "./values/resolvers.js";
export { RMISerialize, defineValueClass } from "./values/serialize.js";
export { transfer } from "./values/transfer.js";
export { httpBatch, type HttpBatchOptions } from "./transports/http/http-batch.js";
export { memoryTransportPair } from "./transports/ports/memory.js";
export { messagePortTransport } from "./transports/ports/message-port.js";
export { pingServer, shutdownServer } from "./transports/requests.js";
export type { ClassResolver, PreEncoded } from "./values/classes.js";
