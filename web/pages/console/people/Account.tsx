import { answer, api } from "../../common/api";
import { type Me, useChange } from "../queries";
import { type Fields, Form, Input, NewPassword } from "../ui/forms";
import { Heading } from "../ui/states";
import { toast } from "../ui/toasts";
import { Tokens } from "./Tokens";

export function Account({ me }: { me: Me }) {
  const change = useChange(async (form: Fields) => {
    const body = { current_password: form.text("current"), new_password: form.text("password") };
    await answer(api.POST("/api/v1/me/password", { body }));
    toast("Your password is changed, and your other logins have ended.");
  });
  return (
    <>
      <Heading title="Account" />
      <div className="columns">
        <section className="card stack" aria-label="Tokens">
          <h2>Tokens</h2>
          <Tokens user={me} />
        </section>
        <section className="card stack" aria-label="Your password">
          <h2>Password</h2>
          <p className="muted">
            You are {me.name}, with the role {me.role}
            {me.groups.length > 0 && `, in ${me.groups.join(", ")}`}.
          </p>
          <Form change={change} submit="Change password">
            <Input
              label="Current password"
              name="current"
              type="password"
              autoComplete="current-password"
              required
            />
            <NewPassword />
          </Form>
        </section>
      </div>
    </>
  );
}
