import { useLive, useRemote } from "farcall/react";
import type { ReactNode } from "react";
import { Avatar } from "./avatar.js";
import type { Session } from "./connection.js";

const MOST_SHOWN = 5;

export function Online({ session: { connection } }: { session: Session }): ReactNode {
  useRemote(connection, () => connection.root.people.join(), [], { retry: true });
  const { value: members = [] } = useLive(connection, () => connection.root.people.online(), []);
  // One person may have several tabs open.
  const names = [...new Set(members.map(({ info }) => info.name))];
  const label = `Online: ${names.join(", ")}`;

  return (
    <div className="online" role="img" aria-label={label} title={label}>
      {names.slice(0, MOST_SHOWN).map((name) => (
        <Avatar key={name} name={name} />
      ))}
      {names.length > MOST_SHOWN && <small>+{names.length - MOST_SHOWN}</small>}
    </div>
  );
}
