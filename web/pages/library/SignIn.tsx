import { useState } from "react";

import { hasStatus, messageOf } from "../common/api";
import { Client } from "./client";

const WRONG_TOKEN = "The server does not accept this token.";

export function SignIn({ rejected, onSignIn }: { rejected: boolean; onSignIn: (token: string) => void }) {
  const [text, setText] = useState("");
  const [checking, setChecking] = useState(false);
  const [error, setError] = useState(rejected ? "The server no longer accepts the saved token." : null);

  async function submit() {
    const token = text.trim();
    // Anything but printable ASCII cannot even be sent in a header.
    if (!/^[ -~]+$/.test(token)) {
      setError(WRONG_TOKEN);
      return;
    }
    setChecking(true);
    try {
      await new Client(token).list(null);
      onSignIn(token);
    } catch (error) {
      setError(hasStatus(error, 401) ? WRONG_TOKEN : messageOf(error));
      setChecking(false);
    }
  }

  return (
    <form
      className="sign-in"
      onSubmit={(event) => {
        event.preventDefault();
        void submit();
      }}
    >
      <h1>Sign in</h1>
      <p className="muted">
        When the server starts, it prints the name of the file that holds the admin token. Paste what is in
        that file.
      </p>
      <label>
        Admin token
        <input
          type="password"
          autoComplete="current-password"
          autoFocus
          required
          value={text}
          onChange={(event) => setText(event.target.value)}
        />
      </label>
      {error !== null && (
        <p className="error" role="alert">
          {error}
        </p>
      )}
      <button className="primary" disabled={checking}>
        Sign in
      </button>
    </form>
  );
}
