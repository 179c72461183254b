import { RMIConnectionRefusedError } from "farcall";
import { useState, type ReactNode } from "react";
import { logIn, type Connection } from "./connection.js";

export function Login({ onDone }: { onDone: (connection: Connection) => void }): ReactNode {
  const [name, setName] = useState("");
  const [passcode, setPasscode] = useState("");
  const [problem, setProblem] = useState("");
  const [busy, setBusy] = useState(false);

  async function submit(): Promise<void> {
    setBusy(true);
    try {
      onDone(await logIn(name, passcode));
    } catch (error) {
      setProblem(
        error instanceof RMIConnectionRefusedError
          ? "The server did not accept that login."
          : "The server cannot be reached.",
      );
      setBusy(false);
    }
  }

  return (
    <form className="login" onSubmit={(event) => (event.preventDefault(), void submit())}>
      <h1>Board</h1>
      <p>Join with your team's passcode.</p>
      <label>
        Your name
        <input
          value={name}
          onChange={({ target }) => setName(target.value)}
          required
          maxLength={40}
          autoFocus
          autoComplete="username"
        />
      </label>
      <label>
        Passcode
        <input
          value={passcode}
          onChange={({ target }) => setPasscode(target.value)}
          required
          type="password"
          autoComplete="current-password"
        />
      </label>
      {problem && <p role="alert">{problem}</p>}
      <button className="primary" disabled={busy}>
        Log in
      </button>
    </form>
  );
}
