import { Component, type ReactNode } from "react";

import { Failure } from "./states";

/** Catches a page that can't be shown, as when its script is gone after an upgrade of the server. */
export class Boundary extends Component<{ children: ReactNode }, { error?: unknown }> {
  override state: { error?: unknown } = {};

  static getDerivedStateFromError(error: unknown) {
    return { error };
  }

  override render() {
    const { error } = this.state;
    return error === undefined ? (
      this.props.children
    ) : (
      <Failure error={error} retry={() => location.reload()} />
    );
  }
}
