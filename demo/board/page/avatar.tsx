import type { ReactNode } from "react";

/** A name's first letter, in a colour that the name chooses. */
export function Avatar({ name }: { name: string }): ReactNode {
  const letters = Array.from(name);
  const hue = letters.reduce((sum, letter) => (sum * 31 + letter.codePointAt(0)!) % 360, 0);
  return <i className="avatar" style={{ "--hue": hue } as object} data-letter={letters[0]} aria-hidden />;
}
