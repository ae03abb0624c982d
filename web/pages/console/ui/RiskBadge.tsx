import type { Schemas } from "../../common/api";

const HEAL = "Upload the same file again to heal it.";

/** What each risk is called, how grave it looks, and what it means. */
export const RISKS = {
  lost: { name: "Lost", tone: "bad", meaning: `Some of this title is on no working disk. ${HEAL}` },
  damaged: { name: "Damaged", tone: "bad", meaning: `Every copy of this title is damaged. ${HEAL}` },
  under_replicated: {
    name: "Too few copies",
    tone: "warn",
    meaning: "This title plays, but has fewer copies than it should.",
  },
} satisfies Record<Schemas["Risk"], object>;

export function RiskBadge({ risk }: { risk: Schemas["Risk"] }) {
  const { name, tone, meaning } = RISKS[risk];
  return (
    <span className={`badge risk ${tone}`} title={meaning}>
      {name}
    </span>
  );
}
