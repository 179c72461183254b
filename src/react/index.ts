"use client";
export { useConnectionState, useRemote, useStream } from "./hooks.js";
export type { RemoteState } from "./state.js";
