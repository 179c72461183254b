export { pipeline, type Pending, type Pipeline, type Pipelined } from "./calls/pipeline.js";
export { RMIConnection, currentCall, type ConnectionState, type CurrentCall } from "./connection/connection.js";
export type { ConnectionOptions, RMICall, RMIInterceptor } from "./connection/options.js";
export type { MethodStatistics, RMIStatistics } from "./connection/statistics.js";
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
} from "./errors.js";
export type { Limits } from "./limits.js";
export type { Transport, TransportEvents } from "./link/transport.js";
export { exit, openMailbox, send, type Mailbox } from "./messaging/mailbox.js";
export { preEncode } from "./messaging/pre-encode.js";
export { Topic } from "./messaging/topic.js";
export type { CallOptions } from "./objects/handle.js";
export {
  invokeRedirectRemoteMethod,
  isRemoteObject,
  isSameLocationRemoteObjects,
  oneWay,
  withOptions,
  type OneWay,
} from "./objects/proxy-tools.js";
export { release } from "./objects/proxy.js";
export { RemoteObject, onUnreferenced, remote, type ByReference } from "./objects/remote-object.js";
export type { Received, Remote, RemoteProxy, Sendable } from "./objects/remote-types.js";
export {
  RMICacheResult,
  RMIDefaultOnFailure,
  RMIExceptionRethrow,
  RMIForbidden,
  RMIRedirect,
  RMIStub,
  RMIValidate,
  declared,
  defineStub,
} from "./stubs/decorators.js";
export { ClassResolverRegistry, SingleClassResolver, defaultClassResolver } from "./stubs/resolvers.js";
export { RMISerialize, defineValueClass } from "./stubs/serialize.js";
export { connect, type ConnectOptions } from "./transports/connect.js";
export { memoryTransportPair } from "./transports/memory.js";
export { messagePortTransport } from "./transports/message-port.js";
export { pingServer, shutdownServer } from "./transports/requests.js";
export type { ClassResolver, PreEncoded } from "./values/classes.js";
