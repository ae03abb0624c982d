import { useMemo, useState } from "react";

import { Page } from "../common/page";
import { loadToken, saveToken } from "../common/token";
import { Client } from "./client";
import { Library } from "./Library";
import { SignIn } from "./SignIn";

/** The library for those who have a token, and the way in for those who don't. */
export function App() {
  const [token, setToken] = useState(loadToken);
  const [rejected, setRejected] = useState(false);
  const client = useMemo(() => (token === null ? null : new Client(token, () => setRejected(true))), [token]);

  function changeToken(next: string | null) {
    saveToken(next);
    setToken(next);
    setRejected(false);
  }

  if (client === null || rejected) {
    return (
      <Page>
        <SignIn rejected={rejected} onSignIn={changeToken} />
      </Page>
    );
  }
  const signOut = (
    <button className="quiet" onClick={() => changeToken(null)}>
      Sign out
    </button>
  );
  return (
    <Page actions={signOut}>
      <Library client={client} />
    </Page>
  );
}
