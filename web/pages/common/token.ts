// The token is kept where every tab finds it. A browser that blocks storage throws on any access.

const KEY = "ropewalk.token";

export function loadToken(): string | null {
  try {
    return localStorage.getItem(KEY);
  } catch {
    return null;
  }
}

export function saveToken(token: string | null): void {
  try {
    if (token === null) localStorage.removeItem(KEY);
    else localStorage.setItem(KEY, token);
  } catch {
    // The token then lasts as long as the page.
  }
}
