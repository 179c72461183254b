// Each addition to the protocol has a flag in the handshake, and is used only if the peer has stated that flag.
import type { CallOwner } from "../calls/feature.js";
import type { PeerFlags } from "../link/handshake.js";

type Side = Pick<CallOwner, "options" | "features">;

export function ownFlags({ options, features }: Side): PeerFlags {
  const collects = options.promptCollections !== false;
  const core = { resizes: true, decimals: true, revokes: true, keeps: true, deadlines: true, collects };
  return Object.assign(core, ...features.map(({ flags }) => flags)) as PeerFlags;
}

/** Of the flags that this side knows, says which the peer has stated. Nothing else of the handshake is kept. */
export function agreedFlags(side: Side, greeting: PeerFlags): PeerFlags {
  const flags = ownFlags(side);
  for (const name in flags) flags[name as keyof PeerFlags] = greeting[name as keyof PeerFlags] === true;
  return flags;
}
