/** A bar for how much of something is taken. It changes colour as it runs out. */
export function Meter({ label, share, words }: { label: string; share: number; words: string }) {
  const taken = Math.min(1, Math.max(0, share || 0));
  return (
    <div className={`meter ${taken > 0.9 ? "bad" : taken > 0.75 ? "warn" : "good"}`}>
      <div className="row spread">
        <span className="muted">{label}</span>
        <span>{words}</span>
      </div>
      <div className="bar" aria-hidden>
        <div style={{ width: `${taken * 100}%` }} />
      </div>
    </div>
  );
}
