"use client";
export { useConnectionState, useRemote, useStream } from "./hooks.js";
export type { RemoteState } from "./state.js";
export { useLive, type UseLiveOptions, type UseLiveResult } from "./use-live.js";
