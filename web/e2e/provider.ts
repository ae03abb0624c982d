import type { IncomingMessage, ServerResponse } from "node:http";
import { text } from "node:stream/consumers";

import { exportJWK, generateKeyPair } from "jose";
import Provider from "oidc-provider";

import { serve } from "./loopback";

export const CLIENT = { client_id: "ropewalk", client_secret: "the client's secret/+" };

/** A certified OpenID provider. Its pages are ours, since its own fetch a font from the internet. */
export class IdentityProvider {
  url = "";
  /** The claims of each subject. */
  readonly people = new Map<string, object>();
  trouble?: "hangs" | "resets";
  close = () => Promise.resolve();
  private provider?: Provider;

  constructor(private readonly relyingUrl: string) {}

  async start(): Promise<void> {
    ({ url: this.url, close: this.close } = await serve((request, response) => {
      if (this.trouble === "resets") request.socket.destroy();
      else if (this.trouble !== undefined) return;
      else if (request.url?.startsWith("/interaction/")) void this.interact(request, response);
      else void this.provider?.callback()(request, response);
    }));
    await this.changeKeys();
  }

  /** From now on it signs with a new key, and no longer lists the old one. */
  async changeKeys(): Promise<void> {
    const { privateKey } = await generateKeyPair("RS256", { extractable: true });
    this.provider = new Provider(this.url, {
      clients: [
        {
          ...CLIENT,
          redirect_uris: [`${this.relyingUrl}/api/v1/sso/callback`],
          post_logout_redirect_uris: [`${this.relyingUrl}/`],
        },
      ],
      jwks: { keys: [await exportJWK(privateKey)] },
      cookies: { keys: ["a key for cookies"] },
      pkce: { required: () => true },
      claims: { profile: ["preferred_username", "groups"], email: ["email"] },
      ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
      findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ ...this.people.get(sub), sub }) }),
      features: {
        devInteractions: { enabled: false },
        rpInitiatedLogout: {
          logoutSource(context, form) {
            context.body = `<!doctype html>${form}<button form="op.logoutForm" name="logout" value="yes">Leave the provider</button>`;
          },
        },
      },
    });
  }

  private async interact(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { provider } = this;
    if (request.method === "GET" || !provider) {
      response
        .setHeader("Content-Type", "text/html")
        .end('<form method="post"><input aria-label="Subject" name="sub"></form>');
      return;
    }
    const accountId = new URLSearchParams(await text(request)).get("sub") ?? "";
    const grant = new provider.Grant({ accountId, clientId: CLIENT.client_id });
    grant.addOIDCScope("openid profile email");
    const result = this.people.has(accountId)
      ? { login: { accountId }, consent: { grantId: await grant.save() } }
      : { error: "access_denied", error_description: "<b>nobody</b> has that name" };
    await provider.interactionFinished(request, response, result);
  }
}
